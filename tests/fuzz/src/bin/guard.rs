//! Whatever arrives, the guard hands over only a sound reply that fits the request.

#![no_main]
#![allow(dead_code, reason = "a target uses only part of the stage")]

#[path = "../../../../src/bus/fault.rs"]
mod fault;
#[path = "../../../../src/bus/guard/mod.rs"]
mod guard;

use guard::{Framing, Guard, Verdict, with_crc};

/// A unit, a function, a count, and the pieces that arrive, each with how it is dressed.
type Exchange = (u8, u8, u8, Vec<(u8, Vec<u8>)>);

/// A fuzzer does not find checksums by itself.
fn dressed(how: u8, bytes: Vec<u8>) -> Vec<u8> {
    match (how % 5, bytes.split_at_checked(7)) {
        (1, _) => with_crc(&bytes),
        (2, _) => [vec![0xAA, 0x55], with_crc(&bytes)].concat(),
        (3, Some((header, content))) => stick_frame(header, content),
        (4, Some((header, content))) => stick_frame(header, &with_crc(content)),
        _ => bytes,
    }
}

/// `header` is the kind, the sequence number, the counter and the serial number.
fn stick_frame(header: &[u8], content: &[u8]) -> Vec<u8> {
    let [low, high] = (14 + content.len() as u16).to_le_bytes();
    let summed = [&[low, high, 0x10], header, &[0; 14], content].concat();
    let sum = summed.iter().fold(0_u8, |sum, byte| sum.wrapping_add(*byte));
    [&[0xA5][..], &summed, &[sum, 0x15]].concat()
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Exchange>)| {
    let (kind, exchanges) = (input.0 % 5, input.1);
    let mut guard = match kind {
        0 => Guard::new(Framing::Tcp),
        1 => Guard::new(Framing::Rtu),
        2 => Guard::udp(),
        3 => Guard::solarman(None, 0),
        _ => Guard::solarman(Some(1), 0),
    };
    let (is_tcp, mut has_sent_again) = (kind == 0, false);
    for (unit, function, count, pieces) in exchanges {
        let (function, count) = ([3, 4, 6, 16][usize::from(function % 4)], 1 + count % 8);
        let mut body = vec![unit, function, 0, 5, 0, count];
        if function == 16 {
            body.extend([2 * count].into_iter().chain((0..2 * count).map(|_| 0)));
        }
        let header = [0, unit, 0, 0, 0, body.len() as u8];
        let request = if is_tcp { [&header[..], &body].concat() } else { with_crc(&body) };
        guard.begin();
        guard.wrap(&request);
        let mut verdicts = pieces.into_iter().map(|(how, bytes)| {
            guard.push(&dressed(how, bytes));
            let verdict = guard.judge(&request);
            if verdict == Verdict::SendAgain {
                assert!(kind == 3 && !std::mem::replace(&mut has_sent_again, true));
                guard.wrap(&request);
            }
            guard.acknowledgements(0);
            guard.other_protocol();
            verdict
        });
        let is_final = |verdict: &Verdict| {
            matches!(verdict, Verdict::Reply(_) | Verdict::Failed(_) | Verdict::OutOfStep)
        };
        match verdicts.find(is_final) {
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
