//! Hears from the kernel that a route has changed or that the machine has woken, so that nothing has to poll for it.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use rustix::io::Errno;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};

use super::host::HostChange;

pub fn watch() -> BoxStream<'static, HostChange> {
    let changes = stream::select(notices("routes", route_socket()), notices("the clock", clock_jump_timer()));
    stream::select(changes.map(|()| HostChange::NetworkOrClock), continuations()).boxed()
}

fn continuations() -> BoxStream<'static, HostChange> {
    match signal(SignalKind::from_raw(libc::SIGCONT)) {
        Ok(mut signals) => {
            stream::poll_fn(move |context| signals.poll_recv(context)).map(|()| HostChange::Continued).boxed()
        }
        Err(error) => {
            tracing::debug!("the kernel tells nothing of this process being stopped: {error}");
            stream::empty().boxed()
        }
    }
}

fn route_socket() -> io::Result<OwnedFd> {
    let kind = libc::SOCK_RAW | libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
    // SAFETY: The call takes no pointers.
    let descriptor = unsafe { libc::socket(libc::AF_NETLINK, kind, libc::NETLINK_ROUTE) };
    if descriptor < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: The descriptor is new, so nothing else owns it.
    let socket = unsafe { OwnedFd::from_raw_fd(descriptor) };
    // SAFETY: The struct holds only integers, for which zero is valid.
    let mut address: libc::sockaddr_nl = unsafe { std::mem::zeroed() };
    address.nl_family = libc::AF_NETLINK as libc::sa_family_t;
    address.nl_groups = (libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV4_IFADDR) as u32;
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: The pointer and the length are those of `address`, which outlives the call.
    let outcome = unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) };
    if outcome < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(socket)
}

/// The timer is never due. The kernel cancels it whenever the wall clock jumps, as it does at the end of a suspend.
fn clock_jump_timer() -> io::Result<OwnedFd> {
    let timer = timerfd_create(TimerfdClockId::Realtime, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
    let never = Itimerspec {
        it_interval: Timespec { tv_sec: 0, tv_nsec: 0 },
        it_value: Timespec { tv_sec: 1 << 33, tv_nsec: 0 },
    };
    timerfd_settime(&timer, TimerfdTimerFlags::ABSTIME | TimerfdTimerFlags::CANCEL_ON_SET, &never)?;
    Ok(timer)
}

/// A source that fails only falls silent, since the regular look notices the same things a little later.
fn notices(subject: &'static str, source: io::Result<OwnedFd>) -> BoxStream<'static, ()> {
    let source = source.and_then(register);
    let next = move |source| async move {
        match next_notice(source).await {
            Ok(source) => Some(((), Ok(source))),
            Err(error) => {
                tracing::debug!("the kernel tells nothing of {subject}: {error}");
                None
            }
        }
    };
    stream::unfold(source, next).boxed()
}

fn register(source: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: An `OwnedFd` keeps one descriptor open for as long as it lives, and the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(source, Interest::READABLE) }?)
}

/// Waits until there is something to read, and throws all of it away.
async fn next_notice(source: io::Result<AsyncFd<OwnedFd>>) -> io::Result<AsyncFd<OwnedFd>> {
    let source = source?;
    let mut readiness = source.readable().await?;
    loop {
        match rustix::io::read(source.get_ref(), &mut [0u8; 64]) {
            // A cancelled timer and a socket that has overflowed both report their news as an error.
            Ok(_) | Err(Errno::CANCELED | Errno::NOBUFS | Errno::INTR) => {}
            Err(Errno::AGAIN) => break,
            Err(error) => return Err(error.into()),
        }
    }
    readiness.clear_ready();
    Ok(source)
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use futures::FutureExt;

    use super::*;

    #[test]
    fn both_sources_can_be_opened() {
        route_socket().unwrap();
        clock_jump_timer().unwrap();
    }

    #[tokio::test]
    async fn a_burst_of_messages_is_one_notice() {
        let (kernel, ours) = UnixDatagram::pair().unwrap();
        ours.set_nonblocking(true).unwrap();
        let mut notices = notices("a test", Ok(ours.into()));
        for _ in 0..2 {
            kernel.send(&[1; 500]).unwrap();
            kernel.send(&[2; 500]).unwrap();
            assert_eq!(notices.next().await, Some(()));
            assert_eq!(notices.next().now_or_never(), None);
        }
    }
}
