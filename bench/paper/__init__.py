"""The tables and the figure of Choi, Lim, Roy and Park, beside the paper's values."""
