//! Whatever arrives, the guard hands over only a sound reply that fits the request.

#![no_main]
#![allow(dead_code, reason = "a target uses only part of the stage")]

#[path = "../../../../src/bus/fault.rs"]
mod fault;
#[path = "../../../../src/bus/guard.rs"]
mod guard;

use guard::{Framing, Guard, Verdict, with_crc};

/// A unit, a function, a count, and the pieces that arrive.
type Exchange = (u8, u8, u8, Vec<(bool, Vec<u8>)>);

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<Exchange>)| {
    let (is_tcp, exchanges) = input;
    let mut guard = Guard::new(if is_tcp { Framing::Tcp } else { Framing::Rtu });
    for (unit, function, count, pieces) in exchanges {
        let (function, count) = ([3, 4, 6, 16][usize::from(function % 4)], 1 + count % 8);
        let mut body = vec![unit, function, 0, 5, 0, count];
        if function == 16 {
            body.extend([2 * count].into_iter().chain((0..2 * count).map(|_| 0)));
        }
        let header = [0, unit, 0, 0, 0, body.len() as u8];
        let request = if is_tcp { [&header[..], &body].concat() } else { with_crc(&body) };
        guard.begin();
        // A fuzzer does not find checksums by itself.
        let mut verdicts = pieces.into_iter().map(|(is_sound, bytes)| {
            guard.push(&if is_sound { with_crc(&bytes) } else { bytes });
            guard.judge(&request)
        });
        match verdicts.find(|verdict| matches!(verdict, Verdict::Reply(_) | Verdict::OutOfStep)) {
            Some(Verdict::Reply(frame)) if is_tcp => {
                assert_eq!((&frame[..5], usize::from(frame[5])), (&header[..5], frame.len() - 6));
                check(&body, &frame[6..]);
            }
            Some(Verdict::Reply(frame)) => {
                assert_eq!(with_crc(&frame[..frame.len() - 2]), frame);
                check(&body, &frame[..frame.len() - 2]);
            }
            _ if guard.abandon(&request) => {}
            _ => return,
        }
    }
});

fn check(request: &[u8], reply: &[u8]) {
    assert_eq!((reply[0], reply[1] & 0x7F), (request[0], request[1]));
    match reply[1] {
        3 | 4 => {
            assert_eq!((reply[2], reply.len()), (2 * request[5], 3 + 2 * usize::from(request[5])))
        }
        6 | 16 => assert_eq!(reply, &request[..6]),
        _ => assert_eq!(reply.len(), 3),
    }
}
