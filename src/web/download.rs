//! Sends a file of a snapshot to the browser.

use std::io;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::StreamExt;
use tokio::sync::mpsc;

use crate::control::Client;
use crate::format::tree::{Content, Node, Span};
use crate::repository::tree::{Slices, VolumePath};
use crate::restore::ChunkStream;
use crate::runtime::Tasks;

/// The lists of a file's slices come over the same socket as its chunks, so the two take turns.
const SLICES_PER_BATCH: usize = 1024;
const BUFFERED_PARTS: usize = 4;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// Returns `None` for what is not a file. A part that cannot be read breaks the download off, so it never looks whole.
pub fn download(tasks: &Tasks, client: Client, path: &VolumePath, node: Node) -> Option<Response> {
    let length = node.size();
    let Content::File { spans, .. } = node.content else { return None };
    let name: String = String::from_utf8_lossy(path.0.last()?).bytes().map(|byte| format!("%{byte:02X}")).collect();
    let (parts, mut received) = mpsc::channel(BUFFERED_PARTS);
    tasks.job(async move || {
        let mut body = BodyWriter { parts, end: 0 };
        if let Err(error) = send_file(&client, &spans, length, &mut body).await {
            // If this cannot be sent either, the browser has gone and needs no telling.
            _ = body.parts.send(Err(error)).await;
        }
    });
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, length.to_string()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{name}")),
    ];
    let body = Body::from_stream(futures::stream::poll_fn(move |context| received.poll_recv(context)));
    Some((headers, body).into_response())
}

async fn send_file(client: &Client, spans: &[Span], length: u64, body: &mut BodyWriter) -> io::Result<()> {
    let mut remaining = Slices::new(client, spans);
    loop {
        let batch = remaining.take(SLICES_PER_BATCH).await.map_err(io::Error::other)?;
        if batch.is_empty() {
            return body.send_zeros_up_to(length).await;
        }
        let mut chunks = client.stream(batch.iter().map(|(_, slice)| slice.chunk).collect());
        for (offset, slice) in batch {
            let read = chunks.next().await.ok_or(io::ErrorKind::UnexpectedEof)??;
            let chunk = read.map_err(io::Error::other)?;
            let data = slice.of(&chunk).ok_or(io::ErrorKind::InvalidData)?;
            body.send_zeros_up_to(offset).await?;
            body.send(chunk.slice_ref(data)).await?;
        }
    }
}

struct BodyWriter {
    parts: mpsc::Sender<io::Result<Bytes>>,
    /// The number of bytes that have been sent.
    end: u64,
}

impl BodyWriter {
    async fn send(&mut self, bytes: Bytes) -> io::Result<()> {
        self.end += bytes.len() as u64;
        self.parts.send(Ok(bytes)).await.map_err(io::Error::other)
    }

    async fn send_zeros_up_to(&mut self, offset: u64) -> io::Result<()> {
        while self.end < offset {
            let length = (offset - self.end).min(ZEROS.len() as u64);
            self.send(Bytes::from_static(&ZEROS[..length as usize])).await?;
        }
        Ok(())
    }
}
