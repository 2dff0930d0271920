use std::io::ErrorKind;
use std::time::Instant;

use super::*;
use crate::status::change::MAX_JSON_BYTES;
use crate::web::answer::Queue;
use crate::web::connections::MAX_CONNECTIONS;
use crate::web::live::MAX_STREAMS;

const UNFINISHED_BODY: &str =
    "PUT /api/v1/prices HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{";

fn is_closed(stream: &mut TcpStream) -> bool {
    let error = stream.read_to_end(&mut Vec::new()).err();
    error.is_none_or(|error| error.kind() == ErrorKind::ConnectionReset)
}

#[test]
fn a_large_body_or_head_is_refused() {
    let server = Server::new("");
    assert_eq!(server.send("PUT /api/v1/prices", &["Content-Length: 999999999"], "").code, 413);
    let size = MAX_JSON_BYTES + 1;
    let head = "PUT /api/v1/prices HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked";
    let chunked = format!("{head}\r\n\r\n{size:x}\r\n{}", " ".repeat(size));
    assert_eq!(read_head(&mut server.open(&chunked)).0, 413);
    assert_eq!(server.send("GET /", &[&format!("Cookie: {}", "a".repeat(70_000))], "").code, 431);
}

#[test]
fn a_client_that_stalls_or_trickles_is_dropped() {
    let server = Server::with_patience("", Duration::from_millis(200));
    for sent in ["", "GET / HTTP/1.1\r\nHo", UNFINISHED_BODY] {
        assert!(is_closed(&mut server.open(sent)), "{sent}");
    }
    let mut trickle = server.open("GET /");
    eventually(|| trickle.write_all(b"a").is_err());
}

#[test]
fn hoarded_connections_make_way_for_a_newcomer() {
    let server = Server::new("");
    let mut hoard: Vec<_> = (0..MAX_CONNECTIONS).map(|_| server.open("GET /")).collect();
    assert_eq!(server.get("/healthz").code, 200);
    assert!(is_closed(&mut hoard[0]));
}

#[test]
fn streams_are_limited_and_freed_when_their_clients_leave() {
    let server = Server::new("");
    let request = "GET /api/v1/stream HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let mut streams: Vec<_> = (0..MAX_STREAMS).map(|_| server.open(request)).collect();
    assert!(streams.iter_mut().all(|stream| read_head(stream).0 == 200));
    assert_eq!(server.get("/api/v1/stream").code, 429);
    streams.pop();
    eventually(|| server.get("/api/v1/stream").code == 200);
}

#[test]
fn only_a_few_may_wait_in_a_queue() {
    let server = Server::new("");
    let waiting: Vec<_> = (0..Queue::PLACES).map(|_| server.open(UNFINISHED_BODY)).collect();
    eventually(|| server.hold(&[]).code == 429);
    assert_eq!(server.get("/api/v1/events").code, 200);
    drop(waiting);
    eventually(|| server.hold(&[]).code == 204);
}

#[test]
fn many_requests_ask_the_daemon_at_most_four_times_a_second() {
    let (server, began) = (Server::new(""), Instant::now());
    for path in ["/api/v1/status", "/metrics", "/healthz"].repeat(50) {
        assert_eq!(server.get(path).code, 200);
    }
    let allowed = 1 + began.elapsed().as_millis() as usize / 250;
    assert!(server.daemon.status_calls.load(SeqCst) <= allowed);
}

#[test]
fn a_query_past_a_limit_is_refused_with_its_cause() {
    let server = Server::new("");
    for (query, cause) in [
        ("history?fields=a&from=0", "20 years"),
        ("history?fields=a&from=9&to=9", "before"),
        ("history?fields=a&to=9223372036854775807", "not a time"),
        ("history?fields=a&points=1001", "1000"),
        ("history?fields=a&points=0", "1000"),
        ("history?fields=a,b,c,d,e,f,g,h,i", "8 names"),
        ("history?fields=a&device=b", "measurement"),
        ("history?field=a", "field"),
        ("energy?count=367", "366"),
        ("energy?period=month&until=%2B262142-12-31", "2199"),
        ("events?count=501", "500"),
    ] {
        let reply = server.get(&format!("/api/v1/{query}"));
        assert!(reply.code == 400 && reply.body.contains(cause), "{query}: {}", reply.body);
    }
}
