//! Sockets for sessions, with TCP-MD5 (RFC 2385) and GTSM (RFC 5082).
#![allow(unsafe_code)]

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use nix::libc;
use socket2::{Domain, SockAddr, SockAddrStorage, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use crate::Password;
use crate::packet::{AddressFamily, PORT};

/// The class of routing protocols' packets: DSCP CS6.
const NETWORK_CONTROL: u32 = 0xc0;

/// How many connections may wait to be accepted.
pub(super) const BACKLOG: usize = 128;

/// Linux's `struct tcp_md5sig`.
#[repr(C)]
struct Md5Signature {
    address: SockAddrStorage,
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    interface: i32,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

pub(super) fn any_address(family: AddressFamily) -> IpAddr {
    if family == AddressFamily::IPV4 {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    }
}

/// A socket whose packets are network control, and pass a peer's GTSM check.
pub(super) fn socket(family: AddressFamily, kind: Type) -> io::Result<Socket> {
    let domain = if family == AddressFamily::IPV4 { Domain::IPV4 } else { Domain::IPV6 };
    let socket = Socket::new(domain, kind.nonblocking(), None)?;
    if family == AddressFamily::IPV4 {
        socket.set_ttl_v4(255)?;
        socket.set_tos_v4(NETWORK_CONTROL)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_unicast_hops_v6(255)?;
        socket.set_tclass_v6(NETWORK_CONTROL)?;
    }
    if kind == Type::STREAM {
        socket.set_tcp_nodelay(true)?;
    }
    Ok(socket)
}

pub(super) fn listen(family: AddressFamily) -> io::Result<TcpListener> {
    let socket = socket(family, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::new(any_address(family), PORT).into())?;
    socket.listen(BACKLOG as i32)?;
    TcpListener::from_std(socket.into())
}

/// Begins to connect. The stream becomes writable when that has succeeded or failed.
pub(super) fn connect(
    local: IpAddr,
    remote: IpAddr,
    password: Option<&Password>,
) -> io::Result<TcpStream> {
    let socket = socket(AddressFamily::of(remote), Type::STREAM)?;
    if password.is_some() {
        set_password(&socket, remote, password)?;
    }
    socket.bind(&SocketAddr::new(local, 0).into())?;
    match socket.connect(&SocketAddr::new(remote, PORT).into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => TcpStream::from_std(socket.into()),
    }
}

pub(super) fn set_password(
    socket: &impl AsFd,
    remote: IpAddr,
    password: Option<&Password>,
) -> io::Result<()> {
    let key = password.map_or(&[][..], Password::as_bytes);
    let signature = Md5Signature {
        address: SockAddr::from(SocketAddr::new(remote, 0)).as_storage(),
        flags: 0,
        prefix_length: 0,
        key_length: key.len() as u16,
        interface: 0,
        key: std::array::from_fn(|i| key.get(i).copied().unwrap_or(0)),
    };
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, &signature)
}

pub(super) fn enforce_gtsm(stream: &TcpStream, on: bool) -> io::Result<()> {
    let least: libc::c_int = if on { 255 } else { 0 };
    if SockRef::from(stream).domain()? == Domain::IPV4 {
        set_option(stream, libc::IPPROTO_IP, libc::IP_MINTTL, &least)
    } else {
        set_option(stream, libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT, &least)
    }
}

/// For the options that neither socket2 nor nix offers.
fn set_option<T>(socket: &impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (fd, size) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the descriptor is borrowed, and the kernel only reads `size` bytes from `value`.
    let result =
        unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), size) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
