//! A key-value service on the `wsmp` library: `kv_service CONFIG`.
//!
//! A request is `get KEY` or `put KEY VALUE`.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use wsmp::{Config, Fault, Reply, Request, Server};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let config = Config::load(std::env::args().nth(1).ok_or("usage: kv_service CONFIG")?)?;
    let store = Arc::new(Mutex::new(HashMap::<Vec<u8>, Vec<u8>>::new()));

    // Each worker runs a clone of this, so it holds the lock only for a moment.
    let service = move |request: Request<'_>, reply: Reply<'_>| {
        let words: Vec<_> = request.content().splitn(3, |&byte| byte == b' ').collect();
        let mut store = store.lock().unwrap();
        match words[..] {
            [b"get", key] => match store.get(key) {
                Some(value) => reply.send(value),
                None => reply.fail(Fault::Failed, "no such key"),
            },
            [b"put", key, value] => {
                store.insert(key.to_vec(), value.to_vec());
                reply.send(b"");
            }
            _ => reply.fail(Fault::BadRequest, "expected `get KEY` or `put KEY VALUE`"),
        }
    };

    let server = Server::builder(&config).service(1, service).start()?;
    println!("serving on {}", server.address());
    loop {
        std::thread::park();
    }
}
