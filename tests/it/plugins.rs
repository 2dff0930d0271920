//! Tests of the plugins.
