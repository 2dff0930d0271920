//! Tells from a connection's first bytes what the other end speaks. Only hints depend on it.

use super::rtu::{checked, rtu_length};
use super::{EXCEPTION, Speech, solarman};

const OTHER_SERVERS: [&[u8]; 5] = [b"HTTP/", b"<!DOCTYPE", b"<html", b"SSH-", b"220 "];

pub fn recognise(opening: &[u8]) -> Option<Speech> {
    if solarman::sound_length(opening).is_some() {
        Some(Speech::Solarman)
    } else if rtu_length(opening).and_then(|length| checked(opening, length)).is_some() {
        Some(Speech::Rtu)
    } else if is_modbus_tcp(opening) {
        Some(Speech::Tcp)
    } else if OTHER_SERVERS.iter().any(|start| opening.starts_with(start)) {
        Some(Speech::NoModbus)
    } else {
        None
    }
}

fn is_modbus_tcp(opening: &[u8]) -> bool {
    const RTU_READ: usize = 8;
    match *opening {
        // The echo of an RTU read of address 0 starts like a header.
        _ if checked(opening, RTU_READ).is_some() => false,
        // A server that takes another protocol's request for a header copies it into its refusal.
        [_, _, _, _, 0, 3, _, function, _, ..] if function >= EXCEPTION => true,
        [_, _, 0, 0, 0, length, ref body @ ..] => rtu_length(body) == Some(usize::from(length) + 2),
        _ => false,
    }
}
