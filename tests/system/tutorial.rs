//! docs/tutorial.md, typed into a shell line by line.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use switchback_lab::wait_until;

use crate::sandbox::Sandbox;

/// Each command of the `console` blocks, and the lines shown under it.
fn steps(page: &str) -> Vec<(&str, Vec<&str>)> {
    let blocks = page.split("```console\n").skip(1).filter_map(|rest| rest.split("```").next());
    let mut steps: Vec<(_, Vec<_>)> = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match (line.strip_prefix("$ "), steps.last_mut()) {
            (Some(command), _) => steps.push((command, Vec::new())),
            (None, last) => last.expect("a block starts with a command").1.push(line),
        }
    }
    steps
}

/// Whether the lines shown were printed, in that order. Spacing is free, and `…` stands for anything.
fn is_as_shown(printed: &str, shown: &[&str]) -> bool {
    let squeeze =
        |line: &str| format!("^{}$", line.split_whitespace().collect::<Vec<_>>().join(" "));
    let mut lines = printed.lines().map(squeeze);
    shown.iter().map(|line| squeeze(line)).all(|pattern| {
        lines.any(|line| {
            let mut parts = pattern.split('…');
            parts.try_fold(&*line, |rest, part| Some(rest.split_once(part)?.1)).is_some()
        })
    })
}

#[test]
fn every_command_succeeds_and_prints_what_is_shown() -> Result<()> {
    let sandbox = Sandbox::new()?;
    let mut shell =
        sandbox.command("exec bash").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let mut keyboard = shell.stdin.take().context("no pipe")?;
    let mut statuses = BufReader::new(shell.stdout.take().context("no pipe")?).lines();

    let steps = steps(include_str!("../../docs/tutorial.md"));
    assert!(steps.len() > 20);
    for (number, (command, shown)) in steps.into_iter().enumerate() {
        let output = sandbox.path(&format!("{number}.out"));
        let mut type_in = || {
            writeln!(
                keyboard,
                "{{ {command}\n}} </dev/null >'{}' 2>&1; echo $?",
                output.display()
            )?;
            anyhow::Ok(statuses.next().context("the shell has ended")?? == "0")
        };
        let mut has_succeeded = type_in()?;
        ensure!(
            has_succeeded || !shown.is_empty(),
            "`{command}`: {}",
            fs::read_to_string(&output)?
        );
        // A reader takes seconds over each step, in which the network settles. A test asks again.
        wait_until(&format!("`{command}` prints {shown:#?}"), || {
            let printed = fs::read_to_string(&output)?;
            let is_right = has_succeeded && is_as_shown(&printed, &shown);
            if !is_right && !command.ends_with('&') {
                has_succeeded = type_in()?;
            }
            ensure!(is_right, "it printed:\n{printed}");
            Ok(true)
        })?;
    }
    drop(keyboard);
    shell.wait()?;
    assert_eq!(sandbox.run("ip netns")?, "");
    Ok(())
}
