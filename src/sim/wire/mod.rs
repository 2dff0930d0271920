//! The world in real time, behind Modbus TCP, RTU over TCP, or RTU on a pseudo-terminal.
//!
//! Servers are plain threads that last as long as the process: an async timer is too coarse for
//! wire timing. The framing shares no code with the bus, which it is there to check.

mod console;
mod frame;
mod line;
mod pty;
mod tcp;

pub use console::{POWER_W, number, obey};
pub use frame::Framing;
#[cfg(test)]
pub use frame::exchange;
pub use line::{Line, Timing, Trace};
pub use pty::Pty;
pub use tcp::listen;
