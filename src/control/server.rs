//! The daemon's side of the control socket. Each connection has a task, which ends with it.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use futures::StreamExt;
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;

use super::frames::{Frame, MAX_REQUEST_BYTES, OTHER_RELEASE, VERSION, encode};
use super::handlers::{self, Handle};
use super::parts::Parts;
use super::requests::{AnyRequest, Chunks, Request, with_request};
use crate::runtime::Progress;

const PROGRESS_EVERY: Duration = Duration::from_millis(100);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

pub async fn accept(parts: Arc<Parts>, listener: UnixListener) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) if is_trusted(&stream) => attach(&parts, stream),
            Ok(_) => tracing::debug!("another user was turned away from the control socket"),
            Err(error) => {
                tracing::debug!("the control socket accepts nothing: {error}");
                tokio::time::sleep(ACCEPT_BACKOFF).await;
            }
        }
    }
}

fn is_trusted(stream: &UnixStream) -> bool {
    let own_user = rustix::process::geteuid().as_raw();
    stream.peer_cred().is_ok_and(|peer| peer.uid() == 0 || peer.uid() == own_user)
}

/// Answers the requests on one connection, until the other end goes away.
pub(super) fn attach(parts: &Arc<Parts>, stream: UnixStream) {
    parts.base.runtime.tasks.spawn(serve(parts.clone(), stream));
}

async fn serve(parts: Arc<Parts>, mut stream: UnixStream) -> io::Result<()> {
    loop {
        let length = stream.read_u32_le().await? as usize;
        let mut bytes = vec![0; length.min(MAX_REQUEST_BYTES)];
        stream.read_exact(&mut bytes).await?;
        let Ok((VERSION, request)) = postcard::from_bytes::<(u8, AnyRequest)>(&bytes) else {
            return send(&mut stream, &Frame::<()>::Failed(OTHER_RELEASE.into())).await;
        };
        with_request!(request, request => request.respond(&parts, &mut stream).await?);
    }
}

async fn send<T: Serialize + Sync>(stream: &mut UnixStream, frame: &Frame<T>) -> io::Result<()> {
    stream.write_all(&encode(frame)).await
}

/// Writes the frames that answer a request.
trait Respond {
    fn respond(self, parts: &Arc<Parts>, stream: &mut UnixStream) -> impl Future<Output = io::Result<()>> + Send;
}

impl<R: Handle> Respond for R {
    /// Sends the progress and the outcome of the work, and drops the work if the command goes away.
    async fn respond(self, parts: &Arc<Parts>, stream: &mut UnixStream) -> io::Result<()> {
        let (meter, mut progress) = watch::channel(Progress::default());
        let mut work = pin!(self.handle(parts, meter.clone()));
        let mut ticks = tokio::time::interval(PROGRESS_EVERY);
        let outcome = loop {
            tokio::select! {
                // The work comes first, so that it always begins, even if the command has gone already.
                biased;
                outcome = &mut work => break outcome,
                _ = stream.read_u8() => return Err(io::ErrorKind::ConnectionAborted.into()),
                _ = ticks.tick() => {}
            }
            if progress.has_changed().unwrap_or(false) {
                let latest = progress.borrow_and_update().clone();
                send(stream, &Frame::<()>::Progress(latest)).await?;
            }
        };
        let frame = match outcome {
            Ok(answer) => Frame::Done(answer),
            Err(error) => Frame::Failed(format!("{error:#}")),
        };
        send(stream, &frame).await
    }
}

impl Respond for Chunks {
    async fn respond(self, parts: &Arc<Parts>, stream: &mut UnixStream) -> io::Result<()> {
        let mut chunks = pin!(handlers::chunks(parts, self));
        while let Some(chunk) = chunks.next().await {
            let answer: <Self as Request>::Answer = match &chunk {
                Ok(bytes) => Ok(bytes.len() as u32),
                Err(error) => Err(error.clone()),
            };
            let header = encode(&Frame::Done(answer));
            stream.write_all_buf(&mut Buf::chain(&header[..], chunk.unwrap_or_default())).await?;
        }
        Ok(())
    }
}
