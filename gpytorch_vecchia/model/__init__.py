"""The module that users subclass, its objectives and its saved form, and the work behind them."""
