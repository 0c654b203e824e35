//! The man page and the shell completions, both made from the command line's own grammar.

use std::io::{self, Write};

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

pub(crate) fn completions(shell: Shell, mut grammar: Command) -> io::Result<()> {
    // The generator panics if it cannot write, as when its reader has gone.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut grammar, "switchback", &mut script);
    io::stdout().write_all(&script)
}

/// One page, with a part for each command.
pub(crate) fn man_page(grammar: Command) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let page = Man::new(grammar.clone());
    page.render_title(&mut out)?;
    page.render_name_section(&mut out)?;
    page.render_synopsis_section(&mut out)?;
    page.render_options_section(&mut out)?;
    writeln!(out, ".SH COMMANDS")?;
    describe(&mut out, "switchback", &grammar)
}

fn describe(out: &mut impl Write, path: &str, command: &Command) -> io::Result<()> {
    for command in command.get_subcommands() {
        let path = format!("{path} {}", command.get_name());
        if command.has_subcommands() {
            describe(out, &path, command)?;
            continue;
        }
        let help =
            command.clone().bin_name(&path).disable_help_flag(true).render_long_help().to_string();
        writeln!(out, ".SS {path}\n.nf")?;
        for line in help.lines() {
            writeln!(out, "\\&{}", line.replace('\\', "\\e").replace('-', "\\-"))?;
        }
        writeln!(out, ".fi")?;
    }
    Ok(())
}
