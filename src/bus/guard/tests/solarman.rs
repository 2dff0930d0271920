//! The frames are from real sticks, as posted in issues 14, 19 and 48 of jmccrohan/pysolarmanv5,
//! with another serial number.

use super::*;

const SERIAL: u32 = 2_900_000_001;
const READ: [u8; 8] = [0x01, 0x03, 0x00, 0xAA, 0x00, 0x01, 0xA4, 0x2A];
const REQUEST: &str =
    "a5 1700 1045 9700 017ddaac 02 0000000000000000000000000000 010300aa0001a42a 86 15";
const REPLY: &str =
    "a5 1500 1015 976c 017ddaac 0201 b6a60f00 1b270000 53760763 010302010a39d3 41 15";
const HEARTBEAT: &str = "a5 0100 1047 976d 017ddaac 00 60 15";
const REPLY_TO_98: &str =
    "a5 1500 1015 986e 017ddaac 0201 d4a60f00 3a270000 53760763 010302012a380b d8 15";
const SILENT_TO_0B: &str = "a5 1000 1015 0b1e 017ddaac 0201 c20f0100 58130000 bbed8465 0500 38 15";
const REFUSAL_TO_00: &str = "a5 1000 1015 0004 017ddaac 0201 f36d0400 64000000 00000000 0600 0e 15";

fn value_266() -> Verdict {
    Verdict::Reply(hex("010302010a39d3"))
}

/// The real reply, around other content.
fn reply_with(content: &str) -> Vec<u8> {
    let mut frame = [&hex(REPLY)[..25], &hex(content)].concat();
    frame[1] = frame.len() as u8 - 11;
    let sum = frame[1..].iter().map(|byte| u32::from(*byte)).sum::<u32>();
    [frame, vec![sum as u8, 0x15]].concat()
}

fn stick(sequence: u8, bytes: &[u8]) -> (Verdict, Noise) {
    let mut guard = Guard::solarman(Some(SERIAL), sequence);
    (hear_pieces(&mut guard, &READ, [bytes]), guard.noise)
}

#[test]
fn a_real_exchange_is_repeated_byte_for_byte() {
    assert_eq!(Guard::solarman(Some(SERIAL), 0x97).wrap(&READ), hex(REQUEST));
    assert_eq!(stick(0x97, &hex(REPLY)), (value_266(), Noise::default()));
    assert_eq!(hear(&mut Guard::solarman(None, 0x97), &READ, &hex(REPLY)), value_266());
}

#[test]
fn a_heartbeat_under_the_same_number_is_answered_and_waited_out() {
    let mut guard = Guard::solarman(Some(SERIAL), 0x97);
    assert_eq!(hear(&mut guard, &READ, &hex(HEARTBEAT)), Verdict::Waiting(Fault::Timeout));
    let answer = hex("a5 0a00 1017 986d 017ddaac 0001 04030201 00000000 45 15");
    assert_eq!(guard.acknowledgements(0x0102_0304), answer);
    assert!(guard.acknowledgements(0).is_empty());
    guard.push(&hex(REPLY));
    assert_eq!((guard.judge(&READ), guard.noise), (value_266(), Noise::default()));
}

#[test]
fn a_late_reply_is_dropped_by_its_number_among_several_frames() {
    let late = Noise { late_reply: true, ..Noise::default() };
    assert_eq!(stick(0xD4, &hex(REPLY_TO_98)), (Verdict::Waiting(Fault::Timeout), late));
    assert_eq!(stick(0x97, &hex(&[REPLY_TO_98, HEARTBEAT, REPLY].concat())), (value_266(), late));
}

#[test]
fn a_silent_inverter_is_no_exception_and_no_reading() {
    let silent = Noise { clue: Some(Clue::InverterSilent), ..Noise::default() };
    assert_eq!(stick(0x0B, &hex(SILENT_TO_0B)), (Verdict::Failed(Fault::Timeout), silent));
    assert_eq!(stick(0x0C, &hex(SILENT_TO_0B)), (Verdict::Waiting(Fault::Timeout), silent));
    assert_eq!(
        stick(0x97, &reply_with("00000000000000")),
        (Verdict::Failed(Fault::Timeout), silent)
    );
    assert_eq!(stick(0x97, &reply_with("010302 0000 0000")).0, Verdict::Failed(Fault::Garbled));
}

#[test]
fn the_serial_number_is_learnt_and_a_request_is_sent_again_only_once() {
    let mut guard = Guard::solarman(None, 0);
    assert_eq!(guard.wrap(&READ)[7..11], [0; 4]);
    guard.push(&hex(REFUSAL_TO_00).repeat(2));
    assert_eq!(guard.judge(&READ), Verdict::SendAgain);
    assert_eq!(guard.wrap(&READ)[5..11], hex("0100 017ddaac"));
    assert_eq!(guard.judge(&READ), Verdict::Waiting(Fault::Timeout));
    guard.push(&hex("a5 1000 1015 0104 017ddaac 0201 f36d0400 64000000 00000000 0600 0f 15"));
    assert_eq!(guard.judge(&READ), Verdict::Failed(Fault::Timeout));
    assert_eq!(guard.noise.clue, Some(Clue::SerialRefused));
}

#[test]
fn a_given_serial_number_is_never_replaced() {
    for (sequence, frame) in [(0, REFUSAL_TO_00), (0x97, REPLY)] {
        let mut guard = Guard::solarman(Some(7), sequence);
        assert_eq!(hear(&mut guard, &READ, &hex(frame)), Verdict::Failed(Fault::Timeout));
        assert_eq!(guard.noise.clue, Some(Clue::OtherStick(SERIAL)));
        assert_eq!(guard.wrap(&READ)[7..11], [7, 0, 0, 0]);
    }
}

#[test]
fn deyes_two_zeros_are_stripped() {
    assert_eq!(stick(0x97, &reply_with("010302010a39d3 0000")).0, value_266());
    assert_eq!(stick(0x97, &reply_with("010302010b39d3 0000")).0, Verdict::Failed(Fault::Garbled));
}

#[test]
fn a_frame_that_was_cut_short_does_not_hide_the_next() {
    let late = hex(REPLY_TO_98);
    for cut in 1..late.len() {
        assert_eq!(stick(0x97, &[&late[..cut], &hex(REPLY)].concat()).0, value_266());
    }
}

#[test]
fn a_stick_on_another_kind_of_bus_is_recognised() {
    for framing in [Framing::Tcp, Framing::Rtu] {
        let mut guard = Guard::new(framing);
        guard.push(&hex(REFUSAL_TO_00));
        assert_eq!(guard.other_protocol(), Some(Clue::Speaks(Speech::Solarman)));
    }
}
