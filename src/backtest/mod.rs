//! The backtest stage.
