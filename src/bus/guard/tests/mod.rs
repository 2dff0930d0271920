mod rtu;
mod solarman;
mod tcp;
mod udp;

use super::*;

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// Byte by byte, as a slow line delivers.
fn hear(guard: &mut Guard, request: &[u8], bytes: &[u8]) -> Verdict {
    hear_pieces(guard, request, bytes.chunks(1))
}

fn hear_pieces<'a>(
    guard: &mut Guard,
    request: &[u8],
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> Verdict {
    guard.begin();
    guard.wrap(request);
    let mut verdict = Verdict::Waiting(Fault::Timeout);
    for piece in pieces {
        guard.push(piece);
        verdict = guard.judge(request);
        if !matches!(verdict, Verdict::Waiting(_) | Verdict::Damaged(_)) {
            break;
        }
    }
    verdict
}
