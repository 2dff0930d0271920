//! Tests of grafana.
