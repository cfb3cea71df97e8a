"""The autograd rules, and the linear system behind them."""
