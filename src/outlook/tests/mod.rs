mod learning;
mod running;
mod services;
mod tariffs;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use super::*;
use crate::plugin::PriceSlot;

/// From `date -ud 2026-06-01 +%s`.
const MONDAY: i64 = 1_780_272_000;
const UTC: Calendar = Calendar(chrono_tz::UTC);

fn price(start: i64, end: i64, buy: f64) -> PriceSlot {
    PriceSlot { start, end, buy, sell: 0.0, estimated: false }
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value} is not {expected}");
}

/// A web service on loopback.
struct Mock {
    url: String,
    /// The status with any further header lines, and the body.
    answer: Arc<Mutex<(String, String)>>,
    requested: Arc<Mutex<Vec<String>>>,
}

impl Mock {
    fn serving(body: impl ToString) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let mock = Self { url, answer: Arc::default(), requested: Arc::default() };
        mock.answer("200 OK", body);
        let (answer, requested) = (mock.answer.clone(), mock.requested.clone());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                requested.lock().unwrap().extend(
                    head.first().and_then(|line| line.split(' ').nth(1)).map(str::to_owned),
                );
                let (status, body) = answer.lock().unwrap().clone();
                write!(stream, "HTTP/1.1 {status}\r\nConnection: close\r\n\r\n{body}").ok();
            }
        });
        mock
    }

    fn answer(&self, status: &str, body: impl ToString) {
        *self.answer.lock().unwrap() = (status.to_owned(), body.to_string());
    }

    fn requested(&self) -> Vec<String> {
        self.requested.lock().unwrap().clone()
    }
}
