use axum::body::Body;
use axum::extract::Request;

use super::*;
use crate::common::source::Source;

const TOKEN: &str = "0123456789abcdef";

#[test]
fn a_name_that_a_stranger_could_point_here_is_refused() {
    let server = Server::new("web.hosts = ['Solar.lan']");
    let code = |host| server.send("GET /api/v1/status", &[&format!("Host: {host}")], "").code;
    for host in ["localhost", "127.0.0.1:8470", "[::1]:1", "192.168.1.9", "solar.LAN.:443"] {
        assert_eq!(code(host), 200, "{host}");
    }
    for host in ["a.example", "localhost.example", "127.0.0.1.example", "a@localhost", ""] {
        assert_eq!(code(host), 403, "{host}");
    }
    assert_eq!(read_head(&mut server.open("GET /metrics HTTP/1.0\r\n\r\n")).0, 403);
}

#[test]
fn another_site_can_link_to_the_page_and_do_nothing_else() {
    let server = Server::new("");
    for foreign in [
        "Origin: https://a.example",
        "Origin: http://localhost:3000",
        "Origin: null",
        "Sec-Fetch-Site: cross-site",
        "Sec-Fetch-Site: same-site",
    ] {
        assert_eq!(server.hold(&[foreign]).code, 403, "{foreign}");
        for line in ["GET /api/v1/status", "GET /main.js", "POST /api/v1/resume", "OPTIONS /"] {
            let reply = server.send(line, &[foreign], "");
            assert_eq!(reply.code, 403, "{line} with {foreign}");
            assert!(!reply.head.contains("access-control"));
        }
    }
    assert_eq!(*lock(&server.daemon.applied), []);
    let link = ["Sec-Fetch-Site: cross-site", "Sec-Fetch-Mode: navigate"];
    assert_eq!(server.send("GET /api/v1/status", &link, "").code, 403);
    let page = server.send("GET /", &link, "");
    assert!(page.code == 200 && page.head.contains("frame-ancestors 'none'"));
    let own = ["Origin: http://localhost:8470", "Sec-Fetch-Site: same-origin"];
    assert_eq!(server.hold(&own).code, 204);
}

#[test]
fn with_a_token_every_change_needs_it_and_no_read_does() {
    let server = Server::new(&format!("web.token = '{TOKEN}'"));
    for wrong in ["", "Bearer", &format!("Bearer {}", &TOKEN[..15]), &format!("Basic {TOKEN}")] {
        let reply = server.hold(&[&format!("Authorization: {wrong}")]);
        assert!(reply.code == 401 && !reply.body.contains(&TOKEN[..15]), "{wrong}");
    }
    for (path, _) in routes::api() {
        for method in ["PUT", "POST", "DELETE"] {
            let line = format!("{method} {}", path.replace("{name}", "a"));
            assert_eq!(server.send(&line, &[], "").code, 401, "{line}");
        }
    }
    assert_eq!(*lock(&server.daemon.applied), []);
    assert_eq!(server.get("/api/v1/status").code, 200);
    assert_eq!(server.hold(&[&format!("Authorization: bearer {TOKEN}")]).code, 204);
}

#[test]
fn without_a_token_a_server_that_others_reach_is_read_only() {
    let may = |web: &str, method: &str| {
        let request = Request::builder().method(method).header("host", "127.0.0.1");
        let guard = Guard::new(&Config::from_text(&format!("[web]\n{web}")).web).unwrap();
        guard.admit(&request.body(Body::empty()).unwrap()).is_ok()
    };
    for web in ["", "listen = '[::1]:1'", "listen = 'localhost:1'"] {
        assert!(may(web, "PUT"), "{web}");
    }
    for web in ["listen = '0.0.0.0:1'", "listen = '[::]:1'", "hosts = ['solar.lan']"] {
        assert!(may(web, "GET") && !may(web, "PUT"), "{web}");
    }
    assert_eq!(Server::new("").hold(&["X-Forwarded-For: 192.0.2.1"]).code, 403);
}

#[test]
fn mistakes_in_the_web_table_say_what_to_write() {
    for (web, words) in [
        ("listen = '8470'", "127.0.0.1:8470"),
        ("hosts = ['https://solar.lan']", "bare name"),
        ("hosts = ['*']", "bare name"),
        ("token = 'a'\ntoken_file = 'b'", "not both"),
        ("token = 'hunter2'", "16 characters"),
        ("token = '${WATTLOOP_UNSET}'", "WATTLOOP_UNSET"),
    ] {
        let source = Source { name: "wattloop.toml".to_owned(), text: format!("[web]\n{web}") };
        let outcome = Config::parse(source, "".as_ref()).and_then(|config| Guard::new(&config.web));
        let said = outcome.err().unwrap().0;
        assert!(said.contains(words) && !said.contains("hunter2"), "{said}");
    }
}
