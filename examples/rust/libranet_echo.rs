//! An echo service behind a LibraNet socket, on the standard library alone: `libranet_echo SOCKET`.
//!
//! It answers all that one read brought with one write, which is what makes such a service fast.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};

const RPC_REQUEST: u8 = 3;
const RPC_RESPONSE: u8 = 4;
const BUFFER: usize = 256 << 10;

fn serve(stream: &UnixStream) -> io::Result<()> {
    let mut input = BufReader::with_capacity(BUFFER, stream);
    let mut output = BufWriter::with_capacity(BUFFER, stream);
    let mut prefix = [0; 4];
    let mut message = Vec::new();
    loop {
        input.read_exact(&mut prefix)?;
        message.resize(u32::from_be_bytes(prefix) as usize, 0);
        input.read_exact(&mut message)?;
        // A response is a request without its protocol id, under another tag.
        if let [RPC_REQUEST, _, rest @ ..] = &message[..] {
            output.write_all(&(1 + rest.len() as u32).to_be_bytes())?;
            output.write_all(&[RPC_RESPONSE])?;
            output.write_all(rest)?;
        }
        if input.buffer().is_empty() {
            output.flush()?;
        }
    }
}

fn main() -> io::Result<()> {
    let path =
        std::env::args().nth(1).ok_or_else(|| io::Error::other("usage: libranet_echo SOCKET"))?;
    if std::fs::metadata(&path).is_ok_and(|file| file.file_type().is_socket()) {
        std::fs::remove_file(&path)?;
    }
    let listener = UnixListener::bind(&path)?;
    println!("listening on {path}");
    // The node keeps one connection, and makes another when that ends.
    for stream in listener.incoming() {
        let _ = serve(&stream?);
    }
    Ok(())
}
