//! The built-in profiles, against raw words from the vendors' tables that pymodbus serves.

mod aecc;
mod bms;
mod goodwe;
mod meters;
mod running;
mod served;
mod wattsonic;
