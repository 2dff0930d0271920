//! Tests of the binary as its users run it. One test binary, with a module a topic.

mod backtest;
mod bus;
mod commands;
mod compatibility;
mod control;
mod documentation;
mod grafana;
mod mqtt;
mod packaging;
mod plugins;
mod profiles;
mod simulator;
mod storage;
mod support;
mod web;
