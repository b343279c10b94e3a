//! Serves `GET /metrics`. One request for each connection, with a bound on its size and its time.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use crate::failure::{Context, Result};
use crate::host::start_thread;

/// With one more, the oldest is closed. So idle connections hold up no scrape.
const MOST_CONNECTIONS: usize = 32;
const PATIENCE: Duration = Duration::from_secs(5);
const LARGEST_REQUEST_BYTES: usize = 16 << 10;

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).context(|| format!("cannot serve metrics on {address}"))
}

pub fn serve(
    listener: TcpListener,
    metrics: impl Fn() -> String + Send + Sync + 'static,
) -> Result {
    let (metrics, mut open) = (Arc::new(metrics), VecDeque::<Weak<TcpStream>>::new());
    let mut take = move |stream: TcpStream| {
        open.retain(|earlier| earlier.strong_count() > 0);
        if open.len() >= MOST_CONNECTIONS {
            let _closed_already =
                open.pop_front().and_then(|it| it.upgrade()).map(|it| it.shutdown(Shutdown::Both));
        }
        let (stream, metrics) = (Arc::new(stream), metrics.clone());
        open.push_back(Arc::downgrade(&stream));
        let work = move || {
            answer(&stream, &*metrics)
                .inspect_err(|error| log::debug!("a request for metrics failed: {error}"))
        };
        thread::Builder::new().name("metrics".into()).spawn(work).map(drop)
    };
    start_thread("metrics", move || {
        for stream in listener.incoming() {
            if let Err(error) = stream.and_then(&mut take) {
                log::debug!("cannot take a request for metrics: {error}");
                thread::sleep(Duration::from_millis(10));
            }
        }
    })
}

fn answer(mut stream: &TcpStream, metrics: impl Fn() -> String) -> io::Result<()> {
    let request = read_request(stream)?;
    let mut words = request.split([' ', '?']);
    let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let (status, body) = match (method, path) {
        ("GET" | "HEAD", "/metrics") => ("200 OK", metrics()),
        ("GET" | "HEAD", _) => ("404 Not Found", "The metrics are at /metrics.\n".to_owned()),
        _ => ("405 Method Not Allowed", "Use GET.\n".to_owned()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body }
    );
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all(response.as_bytes())
}

/// Reads up to the blank line: closing a socket with bytes unread would reset the connection.
fn read_request(mut stream: &TcpStream) -> io::Result<String> {
    let deadline = Instant::now() + PATIENCE;
    let (mut request, mut length) = (vec![0; LARGEST_REQUEST_BYTES], 0);
    while !request[..length].ends_with(b"\r\n\r\n") && !request[..length].ends_with(b"\n\n") {
        let left = deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut)?;
        stream.set_read_timeout(Some(left))?;
        match stream.read(&mut request[length..])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            read => length += read,
        }
    }
    Ok(String::from_utf8_lossy(&request[..length]).into_owned())
}
