//! The inverter against its documents.
