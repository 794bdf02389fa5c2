//! Forwarding comes first: no byte is delayed, altered or dropped, whatever else fails.

use std::io::ErrorKind::{ConnectionReset, WouldBlock};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use super::harness::{Process, Rig, drain, listener, pass, patient, reset};
use crate::kit::terminal::process_status;
use crate::kit::{A, Random, Trace, base, base1, bytes};
use crate::support::{Folder, PATIENCE, available, run};

/// Sends `bytes` and half-closes, while reading all that comes.
fn exchange(mut stream: TcpStream, bytes: &[u8]) -> Vec<u8> {
    let mut writer = stream.try_clone().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || writer.write_all(bytes).and_then(|()| writer.shutdown(Shutdown::Write)).unwrap());
        drain(&mut stream).0
    })
}

#[test]
fn a_hundred_megabytes_of_random_data_pass_unchanged_each_way() {
    let rig = Rig::new(&[]);
    // The link is known to be BASE, so the analysis has to wade through all of it.
    let ((near, far), up, down) =
        (rig.play(Trace::default().running_link()), Random(1).bytes(100_000_000), Random(2).bytes(100_000_000));
    std::thread::scope(|scope| {
        let at_upstream = scope.spawn(|| exchange(far, &down));
        assert!(exchange(near, &up) == down && at_upstream.join().unwrap() == up);
    });
}

#[test]
fn a_thousand_connections_at_once_keep_their_bytes_apart() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let mut rig = Rig::launched("ulimit -Sn 1024", &[], true);
    let mut links: Vec<_> = (0..1000).map(|_| rig.link()).collect();
    for (agent, (near, far)) in (0..).zip(&mut links) {
        pass(near, far, &base::message(1, 0, agent, 0, &[base::identification(0)]));
    }
    for (seed, (near, far)) in (0..).zip(&mut links) {
        pass(far, near, &Random(seed).bytes(5000));
    }
    assert!(rig.proxy.stop().success());
    assert_eq!(rig.proxy.output().matches(" CHECKINREQ ").count(), 1000);
}

#[test]
fn a_slow_reader_slows_the_writer_in_either_direction() {
    let (rig, block) = (Rig::new(&[]), Random(1).bytes(1 << 16));
    let (near, far) = rig.link();
    for (mut writer, mut reader) in [(&near, &far), (&far, &near)] {
        writer.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
        let mut sent = 0;
        let stop = loop {
            match writer.write(&block[sent % block.len()..]) {
                Ok(len) => sent += len,
                Err(error) => break error.kind(),
            }
            assert!(sent < 200_000_000, "the proxy buffers without end");
        };
        let mut arrived = vec![0; sent];
        reader.read_exact(&mut arrived).unwrap();
        assert!(stop == WouldBlock && arrived.chunks(block.len()).all(|chunk| block.starts_with(chunk)));
    }
    assert!(process_status(&rig.proxy.child, "VmHWM") < 100_000);
}

#[test]
fn a_half_close_is_passed_on_and_the_other_direction_lives() {
    let rig = Rig::new(&[]);
    let (mut near, mut far) = rig.link();
    near.write_all(b"last words").and_then(|()| near.shutdown(Shutdown::Write)).unwrap();
    assert_eq!(drain(&mut far), (b"last words".to_vec(), Ok(())));
    pass(&mut far, &mut near, b"an answer");
}

#[test]
fn a_peer_that_dies_within_a_message_has_its_bytes_and_its_reset_passed_on() {
    let (rig, message) = (Rig::new(&[]), base::lifdata(&[base::usage(&mut Random(1), 0)]));
    let (mut near, mut far) = rig.play(Trace::default().running_link());
    near.write_all(&message[..50]).unwrap();
    reset(near);
    assert_eq!(drain(&mut far), (message[..50].to_vec(), Err(ConnectionReset)));
    rig.proxy.expect("ends 50 bytes into a message").expect("reset by the agent");
    let (mut near, far) = rig.link();
    reset(far);
    assert_eq!(drain(&mut near).1, Err(ConnectionReset));
}

#[test]
fn an_upstream_that_is_down_is_reported_and_may_come_back() {
    // Bound but not listening: refused, and nobody else can take the port.
    let upstream = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    upstream.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    let proxy = Process::spawn(&[
        "proxy",
        "--listen",
        "0",
        "--upstream",
        &upstream.local_addr().unwrap().as_socket().unwrap().to_string(),
    ]);
    assert!(proxy.address().ip().is_loopback());
    assert!(
        TcpStream::connect(proxy.address())
            .map(patient)
            .map_or(true, |mut refused| drain(&mut refused).1 == Err(ConnectionReset))
    );
    proxy.expect("the upstream cannot be reached");
    upstream.listen(1).unwrap();
    let mut near = TcpStream::connect(proxy.address()).unwrap();
    pass(&mut near, &mut patient(upstream.accept().unwrap().0.into()), b"back again");
}

#[test]
fn running_out_of_descriptors_is_reported_and_open_links_go_on() {
    let rig = Rig::launched("ulimit -n 40", &[], true);
    let (mut near, mut far) = rig.link();
    let crowd: Vec<_> = (0..60).filter_map(|_| TcpStream::connect(rig.proxy.address()).ok()).collect();
    rig.proxy.expect("Too many open files");
    pass(&mut near, &mut far, b"still here");
    drop(crowd);
    let upstream = rig.upstream.try_clone().unwrap();
    std::thread::spawn(move || {
        upstream
            .incoming()
            .map_while(Result::ok)
            .take(200)
            .for_each(|stream| _ = std::io::copy(&mut &stream, &mut &stream));
    });
    super::harness::eventually("a new link", || {
        let mut echoed = TcpStream::connect(rig.proxy.address()).map(patient);
        echoed.as_mut().is_ok_and(|stream| stream.write_all(b"!").and_then(|()| stream.read_exact(&mut [0])).is_ok())
    });
}

#[test]
fn a_blocked_stdout_and_a_full_disk_stall_nothing() {
    let folder = Folder::new();
    let mut rig = Rig::launched("ulimit -f 2000", &["-w", &folder.path("link.pcapng")], false);
    let (near, far) = rig.play(Trace::default().running_flow());
    let records =
        [1, 2].map(|id| base1::message(A, 0x22, base1::FINAL, id, &[base1::usage("user", 1)])).concat().repeat(500_000);
    std::thread::scope(|scope| {
        scope.spawn(|| exchange(near, &records));
        assert!(exchange(far, &[]) == records);
    });
    assert_eq!(rig.proxy.stop().code(), Some(3));
    assert!(run(&["check", &folder.path("link.pcapng")]).stdout.contains("no violations"));
}

#[test]
fn analysis_that_falls_behind_says_so_and_blames_nobody() {
    let mut rig = Rig::launched("true", &["-Y", "id < 2000"], false);
    let (mut near, mut far) = rig.play(Trace::default().running_flow());
    let records = [1, 2]
        .map(|id| base1::message(A, 0x22, base1::FINAL, id, &vec![base1::usage("user", 1); 20]))
        .concat()
        .repeat(50);
    (0..1000).for_each(|_| pass(&mut near, &mut far, &records));
    let mut stdout = rig.proxy.child.stdout.take().unwrap();
    let reader = std::thread::spawn(move || std::io::read_to_string(&mut stdout).unwrap());
    rig.proxy.expect("analysis fell behind");
    assert!(rig.proxy.stop().success());
    assert!(!reader.join().unwrap().contains("error"));
}

#[test]
fn an_idle_link_is_closed_only_on_request() {
    let rig = Rig::new(&["--idle-timeout", "200ms"]);
    let (mut near, mut far) = rig.link();
    assert_eq!((drain(&mut near).1, drain(&mut far).1), (Ok(()), Ok(())));
}

#[test]
fn a_proxy_is_not_its_own_upstream() {
    let port = listener().1.to_string();
    let run = run(&["proxy", "--listen", &port, "--upstream", &format!("localhost:{port}")]);
    assert!(run.code == 2 && run.stderr.contains("would loop"), "{run:?}");
}

#[test]
fn ipv6_is_relayed_to_ipv4() {
    if available(TcpListener::bind("[::1]:0").is_ok(), "there is no IPv6 on loopback") {
        let (upstream, port) = listener();
        let rig =
            Rig { proxy: Process::spawn(&["proxy", "--listen", "[::1]:0", "--upstream", &port.to_string()]), upstream };
        let _link = rig.play(Trace::default().running_link());
        rig.proxy.expect("base-v3, agent [::1]:");
    }
}

#[test]
fn cranes_version_exchange_is_relayed_too() {
    let [client, server] = [(); 2].map(|()| {
        UdpSocket::bind("127.0.0.1:0")
            .and_then(|socket| socket.set_read_timeout(Some(PATIENCE)).map(|()| socket))
            .unwrap()
    });
    let proxy =
        Process::spawn(&["proxy", "--listen", "0", "--upstream", &client.local_addr().unwrap().to_string(), "--udp"]);
    let front = proxy.expect("on UDP ").output().split("on UDP ").nth(1).unwrap().split(';').next().unwrap().to_owned();
    let (request, response, mut buffer) =
        (bytes![[127, 0, 0, 1, 0, 0, 0, 9], b"CRAN"], [0, 0, 0, 1, 0, 0, 0, 1, 0x1b, 0x58, 0, 0, 0, 0, 0, 0], [0; 99]);
    server.send_to(&request, front).unwrap();
    let (len, back) = client.recv_from(&mut buffer).unwrap();
    assert_eq!(buffer[..len], request);
    client.send_to(&response, back).unwrap();
    assert_eq!(server.recv(&mut buffer).map(|len| buffer[..len].to_vec()).unwrap(), response);
    proxy.expect("VERSION_REQUEST").expect("TCP port 7000");
}

#[test]
fn a_proxy_header_is_accepted_in_one_version_and_sent_in_the_other() {
    let rig = Rig::new(&["--accept-proxy", "--send-proxy", "1"]);
    let mut near = rig.dial();
    near.write_all(b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xcb\0\x71\x0b\xc0\0\x02\x64\x9c\x40\x15\x35hello").unwrap();
    near.shutdown(std::net::Shutdown::Write).unwrap();
    let received = std::io::read_to_string(patient(rig.upstream.accept().unwrap().0)).unwrap();
    assert_eq!(received, format!("PROXY TCP4 203.0.113.11 127.0.0.1 40000 {}\r\nhello", rig.proxy.address().port()));
    rig.dial().write_all(b"GET /").unwrap();
    rig.proxy.expect("demands a PROXY header");
}
