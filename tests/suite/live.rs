//! Capture from an interface.

use crate::support::run;

#[cfg(not(feature = "live"))]
#[test]
fn without_the_feature_it_says_how_to_get_it() {
    let run = run(&["-i", "lo"]);
    assert!(
        run.code == 2 && run.stderr.contains("--features live") && run.stderr.contains("tcpdump -i lo -U -w -"),
        "{run:?}"
    );
}

#[cfg(feature = "live")]
#[test]
fn loopback_is_captured_as_it_happens() {
    use crate::proxy::harness::{Process, listener};
    use crate::support::{available, sample};

    if !available(rustix::process::geteuid().is_root(), "capturing needs root") {
        assert!(run(&["-i", "lo", "-c", "1", "-f", "tcp port 1"]).stderr.contains("setcap"));
        return;
    }
    let (folder, port) = (crate::support::Folder::new(), listener().1.to_string());
    let copy = folder.path("copy.pcapng");
    let mut capture = Process::spawn(&["-i", "lo", "-f", &format!("tcp port {port}"), "-w", &copy]);
    crate::proxy::harness::eventually("the capture to begin", || std::path::Path::new(&copy).exists());
    let mut engine = Process::spawn(&["replay", &sample("base-healthy"), "--as", "engine", "--listen", &port]);
    assert_eq!(run(&["replay", &sample("base-healthy"), "--as", "agent", "--connect", &port]).code, 0);
    capture.expect("DISCONNECT");
    assert!(engine.wait().success() && capture.stop().success());
    assert!(
        run(&["check", &copy]).stdout.starts_with("all 24 records from agent 0x1a2b were acknowledged\nno violations")
    );
    assert!(run(&["-i", "lo", "-f", "no such filter"]).stderr.contains("bad capture filter"));
}
