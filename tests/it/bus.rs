//! The daemon on lines and devices that come, go and refuse.

mod foreign;
mod outages;
mod protocols;
mod readings;
mod share;
mod slow;
mod sticks;
