//! The commands that explain: rules, completions and the man page.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::anyhow;
use clap::Args;
use clap_mangen::Man;

use crate::dissect::Rule;
use crate::filter::NAMES;
use crate::report::{list_rules, rules_markdown};
use crate::util::text::suggest;

// The arguments of `rules`.
#[derive(Debug, Args)]
#[command(after_help = "Examples:\n  baseview rules base.ack.missing\n  baseview rules crane.dsn")]
pub struct RulesArguments {
    /// A rule, or the beginning of several up to a dot
    name: Option<String>,
    /// Print all as a Markdown page
    #[arg(long, conflicts_with = "name")]
    markdown: bool,
}

pub fn find_rule(name: &str) -> Result<&'static Rule, String> {
    Rule::all()
        .find(|rule| rule.name == name)
        .ok_or_else(|| format!("`{name}` is no rule{}", suggest(name, Rule::all().map(|rule| rule.name))))
}

pub fn print(text: &str) -> anyhow::Result<ExitCode> {
    io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

pub fn rules(arguments: &RulesArguments) -> anyhow::Result<ExitCode> {
    if arguments.markdown {
        return print(&rules_markdown());
    }
    let name = arguments.name.as_deref().unwrap_or_default().trim_end_matches('.');
    let is_wanted = |rule: &&Rule| {
        name.is_empty() || rule.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    };
    if !Rule::all().any(|rule| is_wanted(&rule)) {
        find_rule(name).map_err(|reason| anyhow!(reason))?;
    }
    print(&list_rules(Rule::all().filter(is_wanted)))
}

pub fn filter_help() -> String {
    let operators = "Filters (-Y, and / in the viewer):\n  == != < <= > >=, && || ! or and or not, contains, matches, in {A, B, 1..5}, ( ), 2ms\n".to_owned();
    NAMES.iter().fold(operators, |mut help, name| {
        _ = writeln!(help, "  {:<14} {}", name.name, name.help);
        help
    })
}

pub fn completions(shell: clap_complete::Shell, mut command: clap::Command) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "baseview", &mut script);
    print(&String::from_utf8_lossy(&script))
}

type Section = fn(&Man, &mut dyn Write) -> io::Result<()>;

/// One page, with a section for each command.
pub fn man(command: clap::Command) -> anyhow::Result<ExitCode> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let render = |command: &clap::Command, parts: &[Section]| {
        let page = Man::new(command.clone());
        let mut text = Vec::new();
        parts.iter().try_for_each(|part| part(&page, &mut text)).map(|()| String::from_utf8_lossy(&text).into_owned())
    };
    let verbatim = |command: &clap::Command| {
        let text =
            command.get_after_long_help().or(command.get_after_help()).map(ToString::to_string).unwrap_or_default();
        format!(".PP\n.nf\n{}\n.fi\n", text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq"))
    };
    let mut page = render(
        &command,
        &[
            Man::render_title,
            Man::render_name_section,
            Man::render_synopsis_section,
            Man::render_description_section,
            Man::render_options_section,
        ],
    )?;
    for sub in command.get_subcommands() {
        let body =
            render(sub, &[Man::render_synopsis_section, Man::render_description_section, Man::render_options_section])?;
        write!(
            page,
            ".SH \"BASEVIEW {}\"\n{}{}",
            sub.get_name().to_uppercase(),
            body.replace(".SH ", ".SS "),
            verbatim(sub)
        )?;
    }
    print(&format!("{page}.SH \"FILTERS AND EXAMPLES\"\n{}", verbatim(&command)))
}
