//! `--transparent`, between three network namespaces that the test makes.

use std::process::Command;

use super::harness::Process;
use crate::support::{BINARY, available, has_tool, sample};

/// An agent's host and an engine's, with a router between them.
struct Network {
    prefix: String,
}

const HOSTS: [&str; 3] = ["agent", "router", "engine"];

impl Network {
    fn new(name: &str) -> Option<Self> {
        let network = Self { prefix: format!("baseview-{}-{name}", std::process::id()) };
        let may = rustix::process::geteuid().is_root() && has_tool("ip") && has_tool("nft");
        let add = |host| Command::new("ip").args(["netns", "add", &network.name(host)]).status().unwrap().success();
        available(may && HOSTS.into_iter().all(add), "making network namespaces needs root").then_some(())?;
        for (host, net) in [("agent", "192.0.2"), ("engine", "198.51.100")] {
            network.sh("router", &format!("ip link add {host} type veth peer name eth0 netns {}", network.name(host)));
            network.sh(
                "router",
                &format!("ip addr add {net}.1/24 dev {host} && ip link set {host} up && ip link set lo up"),
            );
            network.sh(
                host,
                &format!("ip addr add {net}.2/24 dev eth0 && ip link set eth0 up && ip route add default via {net}.1"),
            );
        }
        Some(network)
    }

    fn name(&self, host: &str) -> String {
        format!("{}-{host}", self.prefix)
    }

    fn sh(&self, host: &str, script: &str) {
        let output = Command::new("ip").args(["netns", "exec", &self.name(host), "sh", "-c", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    }

    fn divert(&self, chain: &str, rule: &str) {
        self.sh("router", &format!("nft 'add table ip baseview; add chain ip baseview divert {{ {chain}; }}; add rule ip baseview divert {rule}'"));
    }

    fn baseview(&self, host: &str, arguments: &str) -> Process {
        let arguments =
            arguments.split(' ').map(|word| if word == "SAMPLE" { sample("base-healthy") } else { word.to_owned() });
        Process::run(Command::new("ip").args(["netns", "exec", &self.name(host), BINARY]).args(arguments), true)
    }

    /// Replays the sample from `host` to the engine's real address, and returns what the proxy saw.
    fn converse(&self, host: &str, options: &str) -> String {
        let mut engine = self.baseview("engine", "replay SAMPLE --as engine --listen 198.51.100.2:5429");
        let mut proxy = self.baseview("router", &format!("proxy --listen 0.0.0.0:15429 {options}"));
        _ = (engine.address(), proxy.address());
        assert!(
            self.baseview(host, "replay SAMPLE --as agent --connect 198.51.100.2:5429").wait().success(),
            "{}",
            proxy.output()
        );
        assert!(engine.wait().success() && proxy.stop().success());
        assert!(
            proxy.output().contains("all 24 records") && proxy.output().contains("engine 198.51.100.2:5429"),
            "{}",
            proxy.output()
        );
        proxy.output()
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for host in HOSTS {
            _ = Command::new("ip").args(["netns", "delete", &self.name(host)]).output();
        }
    }
}

#[test]
fn redirect_needs_no_change_to_either_peer() {
    let Some(network) = Network::new("redirect") else { return };
    network.divert("type nat hook prerouting priority dstnat", "tcp dport 5429 redirect to :15429");
    assert!(network.converse("agent", "--transparent").contains("agent 192.0.2.2:"));
}

#[test]
fn tproxy_needs_no_change_to_either_peer() {
    let Some(network) = Network::new("tproxy") else { return };
    network.divert("type filter hook prerouting priority mangle", "tcp dport 5429 tproxy to :15429 meta mark set 1");
    network.sh("router", "ip rule add fwmark 1 lookup 100 && ip route add local default dev lo table 100");
    assert!(network.converse("agent", "--transparent").contains("agent 192.0.2.2:"));
}

#[test]
fn on_the_agents_own_host_a_mark_exempts_the_proxy_and_a_loop_is_refused() {
    let Some(network) = Network::new("output") else { return };
    network.divert("type nat hook output priority -100", "tcp dport 5429 meta mark != 7 redirect to :15429");
    network.converse("router", "--transparent --mark 7");

    let proxy = network.baseview("router", "proxy --listen 0.0.0.0:15429 --transparent");
    proxy.address();
    for (host, target, reason) in
        [("router", "198.51.100.2:5429", "came back to it"), ("agent", "192.0.2.1:15429", "is the proxy itself")]
    {
        assert!(!network.baseview(host, &format!("replay SAMPLE --as agent --connect {target}")).wait().success());
        proxy.expect(reason);
    }
}

#[test]
fn a_local_upstream_that_is_down_is_not_mistaken_for_the_dialling_socket() {
    let Some(network) = Network::new("self") else { return };
    network.sh("router", "echo 40000 40000 > /proc/sys/net/ipv4/ip_local_port_range");
    let proxy = network.baseview("router", "proxy --listen 0.0.0.0:5429 --upstream 127.0.0.1:40000");
    proxy.address();
    let _agent = network.baseview("agent", "replay SAMPLE --as agent --connect 192.0.2.1:5429");
    proxy.expect("to 127.0.0.1:40000: connection refused");
}

#[test]
fn a_local_peer_with_the_source_port_of_an_upstream_connection_is_no_loop() {
    let Some(network) = Network::new("port") else { return };
    network.sh("router", "echo 40000 40000 > /proc/sys/net/ipv4/ip_local_port_range");
    let upstream = network.baseview("router", "replay SAMPLE --as engine --listen 5430");
    let proxy = network.baseview("router", "proxy --listen 0.0.0.0:5429 --upstream 127.0.0.1:5430");
    _ = (upstream.address(), proxy.address());
    // Two engines wait for each other, which keeps the only port in use.
    let _silent = network.baseview("agent", "replay SAMPLE --as engine --connect 192.0.2.1:5429");
    network.sh("router", "timeout 20 sh -c 'until ss -Htn sport = :40000 | grep -q .; do sleep 0.01; done'");
    let _local = network.baseview("router", "replay SAMPLE --as agent --connect 127.0.0.1:5429");
    // It is let in, and only then is there no port left to dial from.
    proxy.expect("from 127.0.0.1:40000: to 127.0.0.1:5430");
}

#[test]
fn with_the_manuals_recipe_the_upstream_sees_the_diallers_address() {
    let Some(network) = Network::new("source") else { return };
    let manual = std::fs::read_to_string(crate::support::root().join("docs/proxy.md")).unwrap();
    let recipe = manual.split("with TPROXY\n").nth(1).unwrap().split("\n\n").next().unwrap();
    network.sh("router", &format!("set -e\nnft add table ip baseview\n{recipe}"));
    network.sh("engine", "nft 'add table ip t; add chain ip t i { type filter hook input priority 0; }; add rule ip t i tcp dport 5429 ip saddr != 192.0.2.2 reject'");
    assert!(network.converse("agent", "--transparent --keep-source").contains("agent 192.0.2.2:"));
}
