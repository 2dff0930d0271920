//! Tests of the backtest.
