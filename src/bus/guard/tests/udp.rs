//! The replies are from the tests and samples of marcelblijleven/goodwe (MIT).

use super::*;

/// What a GW25K-ET answered to a read of six registers.
const BATTERY: &str = "aa55 f7030c 1052ffe2fffffb1a00030008 36a3";

fn udp(request: &str, datagrams: &[&[u8]]) -> (Verdict, Noise) {
    let mut guard = Guard::udp();
    (hear_pieces(&mut guard, &with_crc(&hex(request)), datagrams.iter().copied()), guard.noise)
}

#[test]
fn a_reply_is_read_whole_padded_or_split_over_datagrams() {
    let frame = hex(BATTERY);
    let clean = (Verdict::Reply(frame[2..].to_vec()), Noise::default());
    assert_eq!(udp("f703 89be 0006", &[&frame]), clean);
    assert_eq!(udp("f703 89be 0006", &[&[&frame[..], &[0xFF; 257]].concat()]), clean);
    for cut in 2..frame.len() {
        let (first, second) = frame.split_at(cut);
        assert_eq!(udp("f703 89be 0006", &[first, second]), clean);
        assert_eq!(udp("f703 89be 0006", &[first, first, second]).0, clean.0);
    }
}

#[test]
fn data_that_looks_like_the_prefix_is_kept() {
    let reply = with_crc(&hex("f70302 aa55"));
    let first = [&UDP_PREFIX, &reply[..3]].concat();
    assert_eq!(udp("f703 0000 0001", &[&first, &reply[3..]]).0, Verdict::Reply(reply));
}

#[test]
fn writes_are_confirmed_and_wrong_replies_are_not_taken() {
    for (request, reply, is_right) in [
        ("f706 b12c 0014", "aa55f706b12c00147ba6", true),
        ("f706 b12c 0014", "aa55f706b12c0012fba4", false),
        ("f710 88b8 0003 06 010203040506", "aa55f71088b800033f1b", true),
        ("f703 0401 0002", "aa55f70304010203043346", false),
        ("f703 0401 0002", "aa55f70306010203040506b417", false),
    ] {
        let verdict = udp(request, &[&hex(reply)]).0;
        assert_eq!(matches!(verdict, Verdict::Reply(_)), is_right, "{reply}");
    }
}
