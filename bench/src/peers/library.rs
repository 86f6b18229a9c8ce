//! wsmp's own library, with default settings: a `Client` that calls a `Server`.

use anyhow::Result;
use wsmp::{Client, Config, OwnedRequest, Reply, Request, Server};

use super::{check, ready};
use crate::driver::{Job, block_on, drive_blocking, drive_tasks};
use crate::results::Sample;

pub const INLINE: u8 = 1;
pub const ASYNC: u8 = 2;

pub fn serve() -> Result<()> {
    block_on(async {
        let server = Server::builder(&Config::load("wsmp.toml")?)
            .service(INLINE, |request: Request<'_>, reply: Reply<'_>| reply.send(request.content()))
            .async_service(ASYNC, async |request: OwnedRequest| Ok(request.into_content()))
            .start()?;
        ready();
        Ok(server.serve_with_shutdown(std::future::pending::<()>()).await?)
    })
}

fn connect(job: &Job) -> Result<Client> {
    Ok(Client::connect(&Config::load("wsmp.toml")?, [job.address()])?)
}

pub fn load_blocking(job: &Job) -> Result<Sample> {
    let client = connect(job)?;
    let content = job.content();
    drive_blocking(job, || check(&client.call(INLINE, &content).wait()?, &content))
}

/// A tokio task for each call.
pub fn load_tasks(job: &Job, service: u8) -> Result<Sample> {
    let client = connect(job)?;
    let content = job.content();
    let call = async move || check(&client.call(service, &content).await?, &content);
    if job.rate.is_none() {
        return block_on(drive_tasks(job, call));
    }
    // tokio's timers are too coarse to set the pace.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    drive_blocking(job, || runtime.block_on(call()))
}
