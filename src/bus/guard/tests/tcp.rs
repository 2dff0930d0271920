use super::*;

/// The example of function 03 in the Modbus application protocol, for unit 17.
const READ: &str = "0008 0000 0006 11 03 006b 0003";
const REPLY: &str = "0008 0000 0009 11 03 06 022b 0000 0064";
const EARLIER_READ: &str = "0007 0000 0006 11 03 0001 0003";

fn reply() -> Verdict {
    Verdict::Reply(hex(REPLY))
}

#[test]
fn a_late_tcp_reply_is_skipped_and_junk_alone_ends_the_connection() {
    let request = [0, 8, 0, 0, 0, 6, 1, 3, 0, 0, 0, 1];
    let reply = |transaction, value| vec![0, transaction, 0, 0, 0, 5, 1, 3, 2, 0, value];
    let mut guard = Guard::new(Framing::Tcp);
    assert_eq!(
        hear(&mut guard, &request, &[reply(7, 1), reply(8, 2)].concat()),
        Verdict::Reply(reply(8, 2))
    );
    assert_eq!(hear(&mut guard, &request, &[0x55; 30]), Verdict::Waiting(Fault::Timeout));
    assert!(!guard.abandon(&request));
}

#[test]
fn sloppy_replies_are_read_and_put_right() {
    for sloppy in [
        "0008 0000 0006 11 03 06 022b 0000 0064",
        "0008 0000 0008 11 03 06 022b 0000 0064",
        "0008 0000 000f 11 03 06 022b 0000 0064",
        "0008 0000 0900 11 03 06 022b 0000 0064",
        "0008 0000 000b 11 03 06 022b 0000 0064 c8ba",
        "0008 0000 0009 11 03 06 022b 0000 0064 0000 0000 0000 0000 0000",
        "0008 beef 0009 11 03 06 022b 0000 0064",
        "0008 0000 0009 00 03 06 022b 0000 0064",
        "0008 0000 0009 ff 03 06 022b 0000 0064",
        "6c65 6674 0000 0000 0000 00 0008 0000 0006 11 03 06 022b 0000 0064",
    ] {
        let (mut guard, bytes) = (Guard::new(Framing::Tcp), hex(sloppy));
        assert_eq!(hear_pieces(&mut guard, &hex(READ), [&bytes[..]]), reply(), "{sloppy}");
        assert_eq!(hear(&mut guard, &hex(READ), &bytes), reply(), "{sloppy}");
    }
}

#[test]
fn a_write_is_confirmed_under_its_own_header_but_not_by_its_echo() {
    let write = hex("0008 0000 000b 11 10 0001 0002 04 000a 0102");
    let mut guard = Guard::new(Framing::Tcp);
    let confirmed = Verdict::Reply(hex("0008 0000 0006 11 10 0001 0002"));
    assert_eq!(hear_pieces(&mut guard, &write, [&write[..12]]), confirmed);
    assert_eq!(hear_pieces(&mut guard, &write, [&write[..]]), Verdict::Waiting(Fault::Timeout));
    assert_eq!(hear(&mut guard, &write, &write), Verdict::Waiting(Fault::Timeout));
}

#[test]
fn another_unit_function_or_count_is_a_mismatch() {
    for wrong in [
        "0008 0000 0009 12 03 06 022b 0000 0064",
        "0008 0000 0009 11 04 06 022b 0000 0064",
        "0008 0000 0007 11 03 04 022b 0000",
    ] {
        let verdict = hear(&mut Guard::new(Framing::Tcp), &hex(READ), &hex(wrong));
        assert_eq!(verdict, Verdict::Damaged(Fault::Mismatch), "{wrong}");
    }
}

#[test]
fn a_frame_that_was_cut_short_never_takes_its_end_from_the_next() {
    for length in [9, 6, 8, 11, 15] {
        let with_length = |text| {
            let mut frame = hex(text);
            frame[5] = length;
            frame
        };
        let own = with_length(REPLY);
        let late = with_length("0007 0000 0009 11 03 06 1111 2222 3333");
        let unasked = with_length("4321 0000 0009 11 03 06 1111 2222 3333");
        let refusal = hex("0007 0000 0003 11 83 06");
        for cut in 1..own.len() {
            for next in [&late, &unasked, &own, &refusal] {
                let joined = [&own[..cut], next, &[0; 20]].concat();
                for pieces in [vec![&joined[..]], vec![&own[..cut], next]] {
                    let mut guard = Guard::new(Framing::Tcp);
                    guard.abandon(&hex(EARLIER_READ));
                    let verdict = hear_pieces(&mut guard, &hex(READ), pieces);
                    let is_right = next == &own && verdict == reply();
                    assert!(is_right || !matches!(verdict, Verdict::Reply(_)), "{joined:02x?}");
                }
            }
            let mut guard = Guard::new(Framing::Tcp);
            guard.abandon(&hex(EARLIER_READ));
            let verdict = hear(&mut guard, &hex(READ), &[&own[..cut], &late].concat());
            assert!(!matches!(verdict, Verdict::Reply(_)), "{length} cut at {cut}");
        }
    }
}

#[test]
fn padded_zeros_are_read_under_the_first_transaction_id() {
    let zeros = hex("0000 0000 0009 11 03 06 0000 0000 0000");
    for padding in 0..20 {
        let padded = [zeros.clone(), vec![0; padding]].concat();
        let request = hex("0000 0000 0006 11 03 006b 0003");
        let verdict = hear_pieces(&mut Guard::new(Framing::Tcp), &request, [&padded[..]]);
        assert_eq!(verdict, Verdict::Reply(zeros.clone()));
    }
}

#[test]
fn a_made_up_transaction_id_is_told_from_a_late_reply() {
    let mut guard = Guard::new(Framing::Tcp);
    guard.abandon(&hex(EARLIER_READ));
    hear(&mut guard, &hex(READ), &hex("0007 0000 0009 11 03 06 022b 0000 0064"));
    assert_eq!((guard.abandon(&hex(READ)), guard.noise.clue), (true, None));
    hear(&mut guard, &hex(READ), &hex("0009 0000 0009 11 03 06 022b 0000 0064"));
    assert_eq!(
        (guard.abandon(&hex(READ)), guard.noise.clue),
        (false, Some(Clue::OtherTransaction))
    );
}

#[test]
fn another_protocol_is_named_and_the_right_one_is_not() {
    for (framing, opening, heard) in [
        (Framing::Tcp, hex("01 03 02 0af0 bea0"), Some(Speech::Rtu)),
        (Framing::Tcp, b"HTTP/1.1 400 Bad Request".to_vec(), Some(Speech::NoModbus)),
        (Framing::Tcp, hex("15 0303 0002 0232"), Some(Speech::NoModbus)),
        (Framing::Tcp, hex("0000 0000 0009 11 03"), None),
        (Framing::Rtu, hex(REPLY), Some(Speech::Tcp)),
        (Framing::Rtu, hex("f703 2710 0003 12 c5 01"), Some(Speech::Tcp)),
        (Framing::Rtu, b"HTTP/1.1 400 Bad Request".to_vec(), Some(Speech::NoModbus)),
        (Framing::Rtu, hex("01 03 02 0af0 bea1"), None),
    ] {
        let mut guard = Guard::new(framing);
        guard.push(&opening);
        assert_eq!(guard.other_protocol(), heard.map(Clue::Speaks), "{opening:02x?}");
    }
}
