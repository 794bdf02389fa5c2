//! Answers a datagram from the local address that it came to, which matters on a host with several.

pub use platform::{Asked, receive, remember_addresses, send};

#[cfg(target_os = "linux")]
mod platform {
    use std::io::{self, IoSlice, IoSliceMut};
    use std::net::{SocketAddr, SocketAddrV4, SocketAddrV6};
    use std::os::fd::AsRawFd;

    use nix::libc::{in_pktinfo, in6_pktinfo};
    use nix::sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
    };
    use socket2::Socket;
    use tokio::net::UdpSocket;

    pub fn remember_addresses(socket: &Socket, is_ipv6: bool) -> io::Result<()> {
        Ok(if is_ipv6 {
            setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)
        } else {
            setsockopt(socket, sockopt::Ipv4PacketInfo, &true)
        }?)
    }

    /// The local address that a datagram came to. Its sender takes an answer from no other.
    #[derive(Clone, Copy)]
    pub enum Asked {
        V4(in_pktinfo),
        V6(in6_pktinfo),
    }

    pub fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr, Option<Asked>)> {
        let mut parts = [IoSliceMut::new(buffer)];
        let mut control = nix::cmsg_space!(in6_pktinfo);
        let message =
            recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
        let asked = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(Asked::V4(in_pktinfo { ipi_ifindex: 0, ..info })),
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(Asked::V6(in6_pktinfo { ipi6_ifindex: 0, ..info })),
            _ => None,
        });
        let sender = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|v4| SocketAddrV4::from(*v4).into());
            v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddrV6::from(*v6).into()))
        });
        Ok((message.bytes, sender.ok_or(io::ErrorKind::AddrNotAvailable)?, asked))
    }

    pub fn send(socket: &UdpSocket, bytes: &[u8], to: SocketAddr, asked: Option<Asked>) -> io::Result<usize> {
        let control = asked.as_ref().map(|asked| match asked {
            Asked::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            Asked::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        let to = SockaddrStorage::from(to);
        Ok(sendmsg(socket.as_raw_fd(), &[IoSlice::new(bytes)], control.as_slice(), MsgFlags::empty(), Some(&to))?)
    }
}

/// Elsewhere the routing table chooses the address, so `--listen` should name one.
#[cfg(not(target_os = "linux"))]
mod platform {
    use std::io;
    use std::net::SocketAddr;

    use socket2::{SockRef, Socket};
    use tokio::net::UdpSocket;

    pub type Asked = std::convert::Infallible;

    pub fn remember_addresses(_: &Socket, _: bool) -> io::Result<()> {
        Ok(())
    }

    pub fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr, Option<Asked>)> {
        let duplicate = std::net::UdpSocket::from(SockRef::from(socket).try_clone()?);
        duplicate.recv_from(buffer).map(|(len, sender)| (len, sender, None))
    }

    pub fn send(socket: &UdpSocket, bytes: &[u8], to: SocketAddr, _: Option<Asked>) -> io::Result<usize> {
        SockRef::from(socket).send_to(bytes, &to.into())
    }
}
