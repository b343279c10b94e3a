//! A relay on loopback that makes a server seem far away.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Returns its own endpoint. It holds the start of each request back for `delay`, and lasts as long as the process.
pub fn start(endpoint: &str, delay: Duration) -> io::Result<String> {
    let (listener, server) = (TcpListener::bind("127.0.0.1:0")?, endpoint.replace("http://", ""));
    let address = listener.local_addr()?;
    std::thread::spawn(move || {
        for (client, server) in listener.incoming().flatten().zip(std::iter::repeat(server)) {
            std::thread::spawn(move || serve(&client, &TcpStream::connect(server)?, delay));
        }
    });
    Ok(format!("http://{address}"))
}

fn serve(client: &TcpStream, server: &TcpStream, delay: Duration) -> io::Result<()> {
    let is_answered = AtomicBool::new(true);
    std::thread::scope(|scope| {
        scope.spawn(|| pass(server, client, || is_answered.store(true, SeqCst)));
        pass(client, server, || std::thread::sleep(delay * is_answered.swap(false, SeqCst).into()))
    })
}

fn pass(mut from: &TcpStream, mut to: &TcpStream, before_each: impl Fn()) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 20];
    to.set_nodelay(true)?;
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        before_each();
        to.write_all(&buffer[..len])?;
    }
    to.shutdown(Shutdown::Both)
}
