//! The speed and memory of the commands that read a capture.

use crate::kit::field::Fleet;
use crate::{BINARY, Cost, FOLDER, MESSAGES, base_capture, cost, generated, kit, percentile, samis_capture};

const STEADY: Fleet = Fleet { agents: 1000, customers_each: 20, is_out_of_order: false, is_troubled: false };

/// About as many packets as the BASE capture has.
pub fn crane_capture() -> String {
    generated("crane.pcap", |file| kit::load::crane(1_000_000, kit::load::PEERS, file))
}

fn base_fleet(agents: u32) -> String {
    generated(&format!("fleet-{agents}.pcap"), |file| kit::load::base(u64::from(agents) * 100, agents, file))
}

/// A capture of each protocol, with 200 records or so from each exporter.
fn fleets(exporters: u32) -> [String; 3] {
    let records = u64::from(exporters) * 200;
    [
        base_fleet(exporters),
        generated(&format!("crane-fleet-{exporters}.pcap"), |file| kit::load::crane(records, exporters, file)),
        generated(&format!("samis-fleet-{exporters}.pcap"), |file| kit::load::samis(records, exporters, file)),
    ]
}

fn megabytes(path: &str) -> f64 {
    std::fs::metadata(path).unwrap().len() as f64 / 1e6
}

/// The median time of each command, taking turns so that both meet the same noise.
fn race<const N: usize>(rounds: usize, commands: [&[&str]; N]) -> [f64; N] {
    let rounds: Vec<_> = (0..rounds).map(|_| commands.map(|command| cost(command).seconds)).collect();
    std::array::from_fn(|index| percentile(rounds.iter().map(|round| round[index]).collect(), 50))
}

/// A million records in each shape.
fn field_captures() -> [(&'static str, String); 5] {
    const RECORDS: u64 = 1_000_000;

    let base = |name, fleet: Fleet| generated(name, |file| fleet.write(RECORDS, file));
    [
        (
            "50 BASE agents, out of order",
            base("disorder.pcap", Fleet { agents: 50, customers_each: 400, is_out_of_order: true, ..STEADY }),
        ),
        ("1,000 BASE agents", base("rhythms.pcap", STEADY)),
        ("the same, late and troubled", base("troubled.pcap", Fleet { is_troubled: true, ..STEADY })),
        ("SAMIS, 250,000 flows", field_samis(RECORDS)),
        ("50 CRANE clients", crane_capture()),
    ]
}

fn field_samis(records: u64) -> String {
    generated(&format!("field-samis-{records}.pcap"), |file| kit::field::samis(records, 10, 4, file))
}

/// `BASEVIEW_BEFORE` names an earlier build, which then runs beside this one.
pub fn speed() {
    for (name, file) in field_captures() {
        let check = [BINARY, "check", &file];
        let totals = [BINARY, "records", &file, "--by", "exporter,hour"];
        let [copy, checked, added] = race(5, [&["tcpdump", "-nr", &file, "-w", "/dev/null"], &check, &totals]);
        println!(
            "{name}, {:.0} MB: check {checked:.2} s, {:.1} times tcpdump's copy, {:.0} MB; --by {added:.2} s, {:.0} MB",
            megabytes(&file),
            checked / copy,
            cost(&check).megabytes,
            cost(&totals).megabytes
        );
        if let Ok(before) = std::env::var("BASEVIEW_BEFORE") {
            let ratios = [&check[..], &totals].map(|command| {
                let [earlier, now] = race(3, [&[&[&*before], &command[1..]].concat(), command]);
                now / earlier
            });
            println!("    check takes {:.2} times as long as before, and --by {:.2} times", ratios[0], ratios[1]);
        }
    }
}

pub fn other_traffic() {
    let file = generated("other.pcap", |file| kit::load::mostly_other(1_000_000, file));
    let [copy, check] = race(5, [&["tcpdump", "-nr", &file, "-w", "/dev/null"], &[BINARY, "check", &file]]);
    println!("99% other traffic, {:.0} MB: check takes {:.1} times tcpdump's copy", megabytes(&file), check / copy);
}

/// On a fifth of the capture, since tshark takes minutes for the whole.
pub fn beside_tshark() {
    let (file, own) = (base_capture(MESSAGES / 5), concat!(env!("CARGO_MANIFEST_DIR"), "/benches/base.lua"));
    let script = format!("lua_script:{}", std::env::var("BASEVIEW_LUA").unwrap_or_else(|_| own.to_owned()));
    let tshark = |output: &[&str]| {
        cost(&[&["tshark", "-n", "-X", &script, "-r", &file, "-Y", "base3.type"], output].concat()).seconds
    };
    let ndjson = [BINARY, "export", &file, "--format", "ndjson"];
    let [check, records, trees] = race(5, [&[BINARY, "check", &file], &ndjson, &[&ndjson[..], &["-V"]].concat()]);
    let fields = tshark(&["-T", "fields", "-e", "frame.number", "-e", "base3.type"]);
    println!("check {check:.3} s, tshark with Lua {fields:.1} s: {:.0} times faster", fields / check);
    let ek = tshark(&["-T", "ek"]);
    println!(
        "NDJSON with records' fields {records:.2} s, tshark -T ek with Lua {ek:.1} s: {:.0} times faster",
        ek / records
    );
    println!("NDJSON with whole field trees too {trees:.2} s: {:.0} times faster", ek / trees);
}

pub fn samis_beside_tshark() {
    let file = field_samis(200_000);
    let ([check], tshark) = (
        race(5, [&[BINARY, "check", &file]]),
        cost(&["tshark", "-n", "-r", &file, "-T", "fields", "-e", "ipdr.sequence_num"]).seconds,
    );
    println!("SAMIS: check {check:.3} s, tshark's own dissector {tshark:.1} s: {:.0} times faster", tshark / check);
}

/// `BASEVIEW_BEFORE` names an earlier build whose JSON export runs beside this one's.
pub fn records() {
    let (file, rows) = (base_capture(MESSAGES), format!("{FOLDER}/records.csv"));
    let script = "import duckdb, sys; duckdb.execute(sys.argv[1], [sys.argv[2]]).fetchall()";
    let query = "select customer, count(*), sum(octets) from (select max(value) filter (name = 'customer') customer, \
 max(try_cast(value as hugeint)) filter (name = 'octets') octets from read_csv(?, all_varchar = true) group by record) group by 1";
    let by_customer = [BINARY, "records", &file, "--by", "field.customer"];
    let export = [BINARY, "export", &file, "-o", &rows];
    let [totals, export, duckdb] = race(3, [&by_customer, &export, &["python3", "-c", script, query, &rows]]);
    println!("export {export:.2} s and DuckDB {duckdb:.2} s: --by is {:.1} times faster", (export + duckdb) / totals);
    _ = std::fs::remove_file(&rows);
    for (name, file, keys) in [
        ("BASE", &file, "field.customer"),
        ("CRANE", &crane_capture(), "exporter,hour"),
        ("SAMIS", &samis_capture(1_000_000), "exporter,hour"),
    ] {
        let (listed, totals) = ([BINARY, "records", file, "--format", "csv"], [BINARY, "records", file, "--by", keys]);
        let [check, listed, totals] = race(7, [&[BINARY, "check", file], &listed, &totals]);
        println!(
            "{name}: check {check:.2} s; records {listed:.2} s, {:.1} times; --by {keys} {totals:.2} s, {:.1} times",
            listed / check,
            totals / check
        );
    }
    if let Ok(before) = std::env::var("BASEVIEW_BEFORE") {
        let [before, now] = race(5, [&[&before, "export", &file], &[BINARY, "export", &file]]);
        println!("JSON {now:.2} s, before {before:.2} s: {:.2} of it", now / before);
    }
}

pub fn scale() {
    let spread = generated("spread-500.pcap", |file| kit::load::base(MESSAGES, 500, file));
    for (name, files) in [
        ("messages", [base_capture(MESSAGES), base_capture(10 * MESSAGES)]),
        ("exporters, to 5,000", [spread, base_fleet(5000)]),
        ("exporters and their messages", [base_fleet(500), base_fleet(5000)]),
        ("flows, to 100,000", [samis_capture(100_000), samis_capture(1_000_000)]),
    ] {
        let [small, large] = files.each_ref().map(|file| [BINARY, "check", file]);
        let ([before, after], megabytes) =
            (race(3, [&small, &large]), [cost(&small).megabytes, cost(&large).megabytes]);
        println!(
            "ten times the {name}: {:.1} times as long, {:.0} MB and {:.0} MB",
            after / before,
            megabytes[0],
            megabytes[1]
        );
    }
}

pub fn flows() {
    const FLOWS: u64 = 20_000_000;
    let file = generated("flows.pcap", |file| kit::field::samis(FLOWS, 100, 1, file));
    let check = cost(&[BINARY, "check", &file]);
    let totals = cost(&[BINARY, "records", &file, "--by", "exporter"]);
    println!(
        "{FLOWS} live flows: check {:.0} s, {:.0} MB, {:.0} bytes each; --by {:.0} s, {:.0} MB",
        check.seconds,
        check.megabytes,
        check.megabytes * 1e6 / FLOWS as f64,
        totals.seconds,
        totals.megabytes
    );
    _ = std::fs::remove_file(&file);
}

pub fn reconcile() {
    const ROWS: u64 = 10_000_000;
    let file = generated("reconcile.pcap", |file| STEADY.write(ROWS, file));
    let rows = format!("{FOLDER}/reconcile.csv");
    cost(&[BINARY, "records", &file, "-o", &rows]);
    let Cost { seconds, megabytes } = cost(&[BINARY, "reconcile", &file, "--with", &rows]);
    println!("{ROWS} rows of CSV: {seconds:.0} s, {megabytes:.0} MB");
    _ = std::fs::remove_file(&rows);
}

pub fn memory() {
    let (small, large, fleets) = (base_capture(MESSAGES), base_capture(10 * MESSAGES), fleets(5000));
    let jobs: [&[&str]; 11] = [
        &["check"],
        &["records", "--format", "csv"],
        &["records", "--by", "exporter,hour"],
        &["records", "--by", "field.customer,field.subscriber,field.CmMacAddr"],
        &["export", "--format", "html"],
        &["stats"],
        &["export", "--format", "json"],
        &["export", "--format", "ndjson"],
        &["export", "--format", "csv"],
        &["export", "--format", "pcapng"],
        &["export", "--around-violations", "5"],
    ];
    for job in jobs {
        let megabytes = |file: &String| cost(&[&[BINARY], job, &[file]].concat()).megabytes;
        let ([small, large], [base, crane, samis]) =
            ([&small, &large].map(megabytes), fleets.each_ref().map(megabytes));
        println!(
            "{:<29} {small:.0} MB; ten times the size {large:.0} MB; 5,000 exporters: BASE {base:.0}, CRANE {crane:.0}, SAMIS {samis:.0} MB",
            job.join(" ")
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
            let [seconds] = race(1, [&capped("check")]);
            (Cost { seconds, ..cost(&capped("check")) }, cost(&capped("export")))
        });
        let (time, memory) = (double.seconds / check.seconds, double.megabytes / check.megabytes);
        println!(
            "{:<35} check {:.2} s {:3.0} MB (for twice the input, time {time:.1}, memory {memory:.1}); export {:.1} s {:3.0} MB",
            attack.name, check.seconds, check.megabytes, export.seconds, export.megabytes
        );
    }
}

/// Each hostile file of 200 MB, beside a small capture.
pub fn file_limits() {
    let capture = concat!(env!("CARGO_MANIFEST_DIR"), "/captures/base-lossy.pcap");
    for attack in kit::hostile::FILES {
        let file = format!("{FOLDER}/hostile");
        std::fs::write(&file, attack.content(200_000_000)).unwrap();
        let script = "ulimit -v 1000000; \"$@\"; test $? -le 2";
        let [command, option] = attack.reader;
        let Cost { seconds, megabytes } = cost(&["sh", "-c", script, "sh", BINARY, command, capture, option, &file]);
        println!("{:<35} {command} {seconds:.1} s {megabytes:3.0} MB", attack.name);
    }
}
