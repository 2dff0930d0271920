//! The commands that people type: `check`, `init`, `read`, `write` and `set-clock`.

mod by_hand;
mod capture;
mod check;
mod init;
