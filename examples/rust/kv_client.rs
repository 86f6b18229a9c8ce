//! A client of the key-value service: `kv_client CONFIG ADDR get KEY`, or `… put KEY VALUE`.

use std::process::ExitCode;

use wsmp::{Client, Config};

fn call(config: &str, address: &str, request: &str) -> Result<Vec<u8>, wsmp::Error> {
    let client = Client::connect(&Config::load(config)?, [address])?;
    client.call(1, request.as_bytes()).wait()
}

fn main() -> ExitCode {
    let [_, config, address, words @ ..] = &std::env::args().collect::<Vec<_>>()[..] else {
        eprintln!("usage: kv_client CONFIG ADDR (get KEY | put KEY VALUE)");
        return ExitCode::from(2);
    };
    match call(config, address, &words.join(" ")) {
        Ok(reply) => println!("{}", String::from_utf8_lossy(&reply)),
        Err(error) => {
            eprintln!("{error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
