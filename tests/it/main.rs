//! Tests of the binary as its users run it. One test binary, with a module a topic.

#![allow(dead_code)]

mod support;
mod backtest;
mod plugins;
mod profiles;
mod simulator;
mod storage;
