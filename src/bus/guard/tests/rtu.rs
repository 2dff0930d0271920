use super::*;

// GoodWe's example frames.
const READ: [u8; 8] = [0x01, 0x03, 0x00, 0x00, 0x00, 0x01, 0x84, 0x0A];
const READ_REPLY: [u8; 7] = [0x01, 0x03, 0x02, 0x0A, 0xF0, 0xBE, 0xA0];
const LONGER_REPLY: [u8; 9] = [0x01, 0x03, 0x04, 0x0A, 0xF0, 0x00, 0x1E, 0x79, 0xD0];
const WRITE: [u8; 11] = [0x01, 0x10, 0x00, 0x00, 0x00, 0x01, 0x02, 0x0A, 0xF0, 0xA0, 0xB4];

fn rtu(request: &[u8], bytes: &[u8]) -> (Verdict, Noise) {
    let mut guard = Guard::new(Framing::Rtu);
    (hear(&mut guard, request, bytes), guard.noise)
}

#[test]
fn the_reply_is_found_behind_an_echo_junk_or_a_late_reply() {
    let reply = || Verdict::Reply(READ_REPLY.to_vec());
    let after = |before: &[u8]| rtu(&READ, &[before, &READ_REPLY].concat());
    assert_eq!(after(&[]), (reply(), Noise::default()));
    assert_eq!(after(&READ), (reply(), Noise { echo: true, ..Noise::default() }));
    assert_eq!(after(&[0x01; 30]), (reply(), Noise { junk: true, ..Noise::default() }));
    assert_eq!(after(&LONGER_REPLY), (reply(), Noise { late_reply: true, ..Noise::default() }));
}

#[test]
fn no_flipped_bit_gets_through() {
    for bit in 0..READ_REPLY.len() * 8 {
        let mut reply = READ_REPLY;
        reply[bit / 8] ^= 1 << (bit % 8);
        let verdict = rtu(&READ, &reply).0;
        assert!(matches!(
            verdict,
            Verdict::Damaged(Fault::Garbled) | Verdict::Waiting(Fault::Garbled)
        ));
    }
}

#[test]
fn a_wrong_count_or_write_echo_is_a_mismatch() {
    assert_eq!(rtu(&READ, &LONGER_REPLY).0, Verdict::Waiting(Fault::Mismatch));
    assert_eq!(rtu(&WRITE, &with_crc(&[1, 16, 0, 9, 0, 1])).0, Verdict::Waiting(Fault::Mismatch));
}

#[test]
fn a_write_does_not_succeed_on_its_own_echo() {
    let write = with_crc(&[1, 6, 0, 1, 0, 60]);
    let mut guard = Guard::new(Framing::Rtu);
    hear(&mut guard, &READ, &[&READ[..], &READ_REPLY].concat());
    assert_eq!(hear(&mut guard, &write, &write), Verdict::Waiting(Fault::Timeout));
    guard.abandon(&write);
    assert_eq!(hear(&mut guard, &write, &write.repeat(2)), Verdict::Reply(write));
}

#[test]
fn goodwes_short_write_error_keeps_its_code() {
    assert_eq!(rtu(&WRITE, &with_crc(&[1, 0x10, 2])).0, Verdict::Reply(with_crc(&[1, 0x90, 2])));
}

#[test]
fn only_unit_255_may_be_answered_by_another_id() {
    let to = |unit| with_crc(&[unit, 3, 0, 0, 0, 1]);
    assert_eq!(rtu(&to(255), &READ_REPLY).0, Verdict::Reply(with_crc(&[255, 3, 2, 0x0A, 0xF0])));
    assert_eq!(rtu(&to(2), &READ_REPLY).0, Verdict::Waiting(Fault::Timeout));
}
