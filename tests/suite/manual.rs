//! Runs the commands that the README and the walk-through print, and compares what they show.

use std::path::Path;

use crate::kit::terminal::Terminal;
use crate::support::{BINARY, Folder, PATIENCE, ZONE, root};

/// `...` stands for the rest of a line, or alone for any lines.
fn fits(expected: &[&str], found: &[&str]) -> bool {
    match (expected.split_first(), found.split_first()) {
        (Some((&"...", rest)), _) => (0..=found.len()).any(|skipped| fits(rest, &found[skipped..])),
        (Some((line, rest)), Some((other, others))) => {
            line.strip_suffix(" ...").map_or(line == other, |start| other.starts_with(start)) && fits(rest, others)
        }
        (expected, found) => expected.is_none() && found.is_none(),
    }
}

fn run_console(block: &str, folder: &Folder) {
    let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    for step in format!("\n{block}").split("\n$ ").skip(1) {
        let lines: Vec<_> = step.lines().collect();
        let mut shell = assert_cmd::Command::new("sh");
        shell.args(["-c", lines[0]]).current_dir(folder.path("")).envs([("PATH", &*path), ("TZ", ZONE)]);
        let output = shell.timeout(PATIENCE).output().unwrap();
        let shown = String::from_utf8(output.stdout).unwrap();
        let finds_fault =
            lines[0].contains(" check ") && !shown.contains("no violations") || lines[0].contains(" reconcile ");
        assert_eq!(output.status.code(), Some(finds_fault.into()), "{}", lines[0]);
        assert!(fits(&lines[1..], &shown.lines().collect::<Vec<_>>()), "{} shows:\n{shown}", lines[0]);
        if let Some((_, written)) = lines[0].split_once(" -o ") {
            assert!(std::fs::read(folder.path(written)).unwrap().len() > 500);
        }
    }
}

/// Presses the key of each row of the table that follows, and expects what the row quotes.
fn run_viewer(command: &str, following: &str, folder: &Folder) {
    let file = command.split_whitespace().nth(1).unwrap();
    let mut terminal = Terminal::spawn(&[BINARY, file], &folder.path(""), (120, 40));
    terminal.expect("acknowledged");
    for row in following.split("\n## ").next().unwrap().lines().filter(|line| line.starts_with("| `")) {
        let quoted: Vec<_> = row.split('`').skip(1).step_by(2).collect();
        terminal.press(quoted[0]).expect(quoted[1]);
    }
    assert!(terminal.press("q").finish().success());
}

#[test]
fn every_command_shows_what_the_page_says() {
    for page in ["README.md", "docs/walkthrough.md", "docs/disputed-bill.md"] {
        let (text, folder) = (std::fs::read_to_string(root().join(page)).unwrap(), Folder::new());
        std::os::unix::fs::symlink(root().join("captures"), folder.path("captures")).unwrap();
        let parts: Vec<_> = text.split("```").collect();
        assert!(parts.len() > 6);
        for pair in parts[1..].chunks(2) {
            match pair[0].split_once('\n').unwrap() {
                ("console", block) => run_console(block, &folder),
                // Cargo's commands are those that built and run this test.
                (_, block) => block
                    .lines()
                    .filter(|line| !line.starts_with("cargo "))
                    .for_each(|line| run_viewer(line, pair[1], &folder)),
            }
        }
    }
}
