//! The daemon's side of the control socket. Each connection has a task, which ends with it.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Buf;
use futures::{FutureExt, StreamExt};
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use zeroize::Zeroizing;

use super::node::Node;
use super::protocol::{Frame, MAX_REQUEST_BYTES, OTHER_RELEASE, Request, VERSION, frame};
use super::{Running, reading};
use crate::backup::folder::Folder;
use crate::backup::tree::VolumePath;
use crate::backup::uploader::Uploader;
use crate::backup::{Meter, Progress, blocking, joined};
use crate::cluster::{depart, enrol};
use crate::disk::files::path_in;
use crate::disk::files::{if_found, naming, shown};
use crate::disk::home::Home;
use crate::format::invitation::{Invitation, Pass};
use crate::format::keys::OwnerKeys;
use crate::format::phrase::Phrase;
use crate::net::address::{peer_of, relay_of};
use crate::volume::inode::Ino;

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// A socket's path is limited to 107 bytes, so it is named through its open directory.
fn with_short_path<T>(home: &Home, open: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let directory = File::open(home.socket.parent().unwrap_or(&home.state))?;
    open(
        PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()))
            .join(home.socket.file_name().unwrap_or_default()),
    )
}

pub fn connect(home: &Home) -> io::Result<std::os::unix::net::UnixStream> {
    with_short_path(home, std::os::unix::net::UnixStream::connect)
}

pub fn listen(home: &Home) -> io::Result<UnixListener> {
    if_found(fs::remove_file(&home.socket))?;
    let listener = with_short_path(home, UnixListener::bind).map_err(naming(&home.socket))?;
    fs::set_permissions(&home.socket, Permissions::from_mode(0o600)).map(|()| listener)
}

pub async fn accept(node: Arc<Node>, listener: UnixListener) {
    let is_trusted = |stream: &UnixStream| {
        stream.peer_cred().is_ok_and(|it| [0, rustix::process::geteuid().as_raw()].contains(&it.uid()))
    };
    loop {
        match listener.accept().await {
            Ok((stream, _)) if is_trusted(&stream) => _ = tokio::spawn(serve(node.clone(), stream)),
            Ok(_) => {}
            Err(_) => tokio::time::sleep(PROGRESS_EVERY).await,
        }
    }
}

pub async fn serve(node: Arc<Node>, stream: UnixStream) -> io::Result<()> {
    let mut client = Client(stream);
    loop {
        let mut bytes = vec![0; (client.0.read_u32_le().await? as usize).min(MAX_REQUEST_BYTES)];
        client.0.read_exact(&mut bytes).await?;
        match postcard::from_bytes(&bytes) {
            Ok((VERSION, request)) => client.answer(&node, request).await?,
            _ => return client.send(&Frame::<()>::Failed(OTHER_RELEASE.into())).await,
        }
    }
}

struct Client(UnixStream);

fn running(node: &Node) -> Result<&Running> {
    node.running.get().context("the daemon is not running")
}

impl Client {
    async fn send(&mut self, value: &(impl Serialize + Sync)) -> io::Result<()> {
        self.0.write_all(&frame(value)).await
    }

    /// Sends the progress and the outcome of some work, and drops the work if the command goes away.
    async fn attend<T: Serialize + Sync, F: Future<Output = Result<T>>>(
        &mut self,
        work: impl FnOnce(Meter) -> F,
    ) -> io::Result<()> {
        let (meter, mut progress) = watch::channel(Progress::default());
        let (mut work, mut ticks) = (std::pin::pin!(work(meter.clone())), tokio::time::interval(PROGRESS_EVERY));
        loop {
            tokio::select! {
                outcome = &mut work => return self.send(&outcome.map_or_else(|error| Frame::Failed(format!("{error:#}")), Frame::Done)).await,
                _ = self.0.read_u8() => return Err(io::ErrorKind::ConnectionAborted.into()),
                _ = ticks.tick() => if progress.has_changed().unwrap_or(false) {
                    let now = progress.borrow_and_update().clone();
                    self.send(&Frame::<()>::Progress(now)).await?;
                }
            }
        }
    }

    async fn on_path<T: Serialize + Send + Sync + 'static>(
        &mut self,
        node: &Node,
        path: VolumePath,
        work: impl FnOnce(&Arc<Folder>, Ino, &Meter) -> crate::backup::Result<T> + Send + 'static,
    ) -> io::Result<()> {
        self.attend(|meter| async move {
            let folder = running(node)?.uploader.folder.clone();
            blocking(move || {
                folder.find(&path).and_then(|ino| work(&folder, ino, &meter)).with_context(|| path.to_string())
            })
            .await
        })
        .await
    }

    /// The work has its own task: a command that goes away must not take the turn from under it.
    async fn on_history<
        T: Serialize + Send + Sync + 'static,
        F: Future<Output = crate::backup::Result<T>> + Send + 'static,
    >(
        &mut self,
        node: &Node,
        work: impl FnOnce(Arc<Uploader>, Meter) -> F,
    ) -> io::Result<()> {
        self.attend(
            |meter| async move { Ok(joined(tokio::spawn(work(running(node)?.uploader.clone(), meter))).await?) },
        )
        .await
    }

    async fn answer(&mut self, node: &Arc<Node>, request: Request) -> io::Result<()> {
        let remote = &node.remote;
        match request {
            Request::Status => {
                self.attend(|_| {
                    blocking({
                        let node = node.clone();
                        move || super::status::status(&node, running(&node)?)
                    })
                })
                .await
            }
            Request::Peers => self.attend(|_| async { Ok(super::status::peers(remote)) }).await,
            Request::Addresses => self.attend(|_| async { Ok(addresses(node)) }).await,
            Request::OpenPage(port) => self.attend(|_| async { open_page(node, port) }).await,
            Request::ClosePage => self.attend(|_| async { running(node).map(|it| *it.page.lock() = None) }).await,
            Request::Reach => self.attend(|_| remote.net.reach(Duration::ZERO).map(Ok)).await,
            Request::Pause(duration) => {
                remote.net.pause(duration);
                self.attend(|_| async { Ok(remote.commit().await?) }).await
            }
            Request::Reload => self.attend(|_| async { Ok(node.reload()?) }).await,
            Request::Invite(lifetime) => self.attend(|_| invite(node, lifetime)).await,
            Request::Join(token) => {
                self.attend(|_| async {
                    let joined = enrol::join(remote, Invitation::from_token(&token)?).await?;
                    node.look();
                    node.save().await?;
                    Ok(joined)
                })
                .await
            }
            Request::Sync(limit) => {
                self.attend(|meter| async move {
                    let synced = super::sync::sync(node, running(node)?, limit, &meter).await?;
                    Ok((synced, super::status::status(node, running(node)?)?))
                })
                .await
            }
            Request::Shed => self.attend(|meter| async move { Ok(node.cluster.shed(&meter).await) }).await,
            Request::LacksContent => {
                self.on_path(node, VolumePath::default(), |folder, ino, _| folder.lacks_content(ino)).await
            }
            Request::Leave { insists } => {
                self.attend(|meter| async move { node.cluster.leave(insists, &meter).await }).await
            }
            Request::Remove { name, if_needed } => {
                self.attend(|meter| async move { depart::remove(&node.cluster, &name, if_needed, &meter).await }).await
            }
            Request::Expel { name, undoes, if_needed } => {
                self.attend(|meter| async move { depart::expel(&node.cluster, &name, undoes, if_needed, &meter).await })
                    .await
            }
            Request::Revoke { name, words } => {
                let words = Zeroizing::new(words);
                self.attend(|_| async { depart::revoke(remote, &name, &OwnerKeys::new(&Phrase::parse(&words)?)).await })
                    .await
            }
            Request::Overrule(device) => {
                self.on_history(node, move |it, _| async move { it.overrule(device).await }).await
            }
            Request::Forget { ids, is_dry } => {
                self.on_history(node, move |it, _| async move { it.forget(ids, is_dry).await }).await
            }
            Request::Unforget { ids, is_dry } => {
                self.on_history(node, move |it, _| async move { it.unforget(ids, is_dry).await }).await
            }
            Request::Prune { is_dry } => {
                self.on_history(node, move |it, meter| async move { it.prune(is_dry, meter).await }).await
            }
            Request::Released => self.attend(|_| async { Ok(remote.released_snapshots().await?) }).await,
            Request::Newest => self.attend(|_| reading::newest(node)).await,
            Request::History => self.attend(|_| reading::history(node)).await,
            Request::Chunks(ids, kind) => {
                let mut chunks = std::pin::pin!(remote.stream(ids, kind));
                while let Some(chunk) = chunks.next().await {
                    let length = frame(&Frame::Done(chunk.as_ref().map(|bytes| bytes.len() as u32)));
                    self.0.write_all_buf(&mut Buf::chain(&length[..], chunk.unwrap_or_default())).await?;
                }
                Ok(())
            }
            Request::Verify { is_full } => {
                self.attend(|meter| async move {
                    reading::learn_history(node).await?;
                    Ok(remote.verify(is_full, &meter).await?)
                })
                .await
            }
            Request::Pin(path) => self.on_path(node, path, |folder, ino, meter| folder.pin(ino, meter)).await,
            Request::Unpin(path) => self.on_path(node, path, |folder, ino, _| folder.unpin(ino)).await,
            Request::Evict(path) => self.on_path(node, path, |folder, ino, _| folder.evict(ino)).await,
            Request::Import { import, keeps } => {
                self.attend(|meter| async move {
                    let (sources, source) = (running(node)?.sources.clone(), shown(path_in(&import.source)));
                    blocking(move || sources.import(&import, keeps, &meter))
                        .await
                        .map_err(|error| anyhow!("{source} was not imported: {error}"))
                })
                .await
            }
            Request::ForgetImport(source) => {
                self.attend(|_| async move {
                    let sources = running(node)?.sources.clone();
                    Ok(blocking(move || sources.forget(&source)).await?)
                })
                .await
            }
        }
    }
}

fn addresses(node: &Node) -> Vec<String> {
    let mut peers = node.remote.net.peers();
    peers.sort_by_key(|peer| peer.connection.is_none());
    let of = |peer: crate::net::Peer| {
        let id = peer_of(peer.device)?;
        Some(peer.card?.addresses.into_iter().map(move |address| format!("{address}/p2p/{id}")))
    };
    peers.into_iter().filter_map(of).take(8).flatten().collect()
}

fn open_page(node: &Node, port: Option<u16>) -> Result<String> {
    let Running { page, open_page, .. } = running(node)?;
    match &mut *page.lock() {
        Some(page) if port.is_none_or(|port| port == page.port) => Ok(page.address.clone()),
        other => {
            let page = open_page(&node.home, port.unwrap_or_default()).context("the page cannot be served")?;
            Ok(other.insert(page).address.clone())
        }
    }
}

async fn invite(node: &Node, lifetime: Duration) -> Result<String> {
    let (remote, addresses) = (&node.remote, node.remote.net.addresses_to_try());
    ensure!(!addresses.is_empty(), "this machine listens on no address, so nobody could answer; set network.listen");
    if let Some(exclusion) = remote.exclusion() {
        bail!(exclusion);
    }
    let secret = remote.net.circle.invite(lifetime);
    remote.commit().await?;
    let pass = Pass { by: remote.keys.device, expires: (SystemTime::now() + lifetime).into() };
    let pass = addresses.iter().any(|address| relay_of(address).is_some()).then(|| remote.keys.sign(&pass));
    Ok(Invitation { inviter: remote.keys.device, addresses, secret, pass }.to_token())
}
