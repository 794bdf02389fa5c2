//! The speed and memory of the commands that read a capture.

use crate::{BINARY, Cost, FOLDER, MESSAGES, base_capture, cost, generated, kit, percentile};

/// About as many packets as the BASE capture has.
pub fn crane_capture() -> String {
    generated("crane.pcap", |file| kit::load::crane(1_000_000, file))
}

fn megabytes(path: &str) -> f64 {
    std::fs::metadata(path).unwrap().len() as f64 / 1e6
}

/// The median time of each command, taking turns so that both meet the same noise.
fn race<const N: usize>(commands: [&[&str]; N]) -> [f64; N] {
    let rounds: Vec<_> = (0..11).map(|_| commands.map(|command| cost(command).seconds)).collect();
    std::array::from_fn(|index| percentile(rounds.iter().map(|round| round[index]).collect(), 50))
}

pub fn speed() {
    for (name, file) in [("BASE", base_capture(MESSAGES)), ("CRANE", crane_capture())] {
        let verdict =
            String::from_utf8(std::process::Command::new(BINARY).args(["check", &file]).output().unwrap().stdout)
                .unwrap();
        assert!(verdict.starts_with("all ") && verdict.contains("no violations"), "{verdict}");
        let [copy, check] = race([&["tcpdump", "-nr", &file, "-w", "/dev/null"], &[BINARY, "check", &file]]);
        println!(
            "{name}, {:.0} MB: check {check:.3} s, tcpdump's copy {copy:.3} s: {:.2} times as long",
            megabytes(&file),
            check / copy
        );
    }
}

/// On a fifth of the capture, since tshark takes minutes for the whole.
pub fn beside_tshark() {
    let (file, own) = (base_capture(MESSAGES / 5), concat!(env!("CARGO_MANIFEST_DIR"), "/benches/base.lua"));
    let script = format!("lua_script:{}", std::env::var("BASEVIEW_LUA").unwrap_or_else(|_| own.to_owned()));
    let tshark = |output: &[&str]| {
        cost(&[&["tshark", "-n", "-X", &script, "-r", &file, "-Y", "base3.type"], output].concat()).seconds
    };
    let ndjson = [BINARY, "export", &file, "--format", "ndjson"];
    let [check, records, trees] = race([&[BINARY, "check", &file], &ndjson, &[&ndjson[..], &["-V"]].concat()]);
    let fields = tshark(&["-T", "fields", "-e", "frame.number", "-e", "base3.type"]);
    println!("check {check:.3} s, tshark with Lua {fields:.1} s: {:.0} times faster", fields / check);
    let ek = tshark(&["-T", "ek"]);
    println!(
        "NDJSON with records' fields {records:.2} s, tshark -T ek with Lua {ek:.1} s: {:.0} times faster",
        ek / records
    );
    println!("NDJSON with whole field trees too {trees:.2} s: {:.0} times faster", ek / trees);
}

pub fn memory() {
    let (small, large, crane) = (base_capture(MESSAGES), base_capture(10 * MESSAGES), crane_capture());
    let jobs: [&[&str]; 7] = [
        &["check"],
        &["stats"],
        &["export", "--format", "json"],
        &["export", "--format", "ndjson"],
        &["export", "--format", "csv"],
        &["export", "--format", "pcapng"],
        &["export", "--around-violations", "5"],
    ];
    for job in jobs {
        let [small, large, crane] = [&small, &large, &crane].map(|file| cost(&[&[BINARY], job, &[file]].concat()));
        let (name, growth) = (job.join(" "), large.megabytes / small.megabytes);
        println!(
            "{name:<29} {:5.2} s {:4.1} MB; ten times the size {:4.1} MB ({growth:.2}); CRANE {:4.1} MB",
            small.seconds, small.megabytes, large.megabytes, crane.megabytes
        );
    }
}

/// A million items of each attack, and then two million, which are past the same limits.
pub fn limits() {
    let file = format!("{FOLDER}/hostile");
    let capped = |job| ["sh", "-c", "ulimit -v 1000000 && exec \"$@\"", "sh", BINARY, job, &file];
    for attack in kit::hostile::ALL {
        let [(check, export), (double, _)] = [1_000_000, 2_000_000].map(|size| {
            _ = std::fs::remove_file(&file);
            generated("hostile", |out| (attack.write)(size, out));
            let output = std::process::Command::new(BINARY).args(["check", &file]).output().unwrap();
            assert!(
                String::from_utf8_lossy(&output.stdout).contains(attack.sign),
                "{}: no `{}`",
                attack.name,
                attack.sign
            );
            let [seconds] = race([&capped("check")]);
            (Cost { seconds, ..cost(&capped("check")) }, cost(&capped("export")))
        });
        let (time, memory) = (double.seconds / check.seconds, double.megabytes / check.megabytes);
        println!(
            "{:<35} check {:.2} s {:3.0} MB (for twice the input, time {time:.1}, memory {memory:.1}); export {:.1} s {:3.0} MB",
            attack.name, check.seconds, check.megabytes, export.seconds, export.megabytes
        );
    }
}
