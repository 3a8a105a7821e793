"""The jobs that show how well a GPU is used."""
