//! Chromium, driven through its DevTools protocol, in a sandbox from which it can reach nothing.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use switchback_lab::wait_until;

use crate::sandbox::Sandbox;

/// The protocol goes over descriptors 3 and 4.
const CHROMIUM: &str = "exec timeout 300 chromium --headless --no-sandbox --disable-gpu \
    --user-data-dir=profile --remote-debugging-pipe 3<&0 4>&1 </dev/null >chromium.log 2>&1";

/// What every expression may use.
const HELPERS: &str = r#"
    const all = (selector) => [...document.querySelectorAll(selector)];
    const texts = (selector) => all(selector).map((element) => element.textContent);
    const click = (element) => element.dispatchEvent(new MouseEvent("click", { bubbles: true }));"#;

/// One tab.
pub(crate) struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    session: Value,
    /// The page's uncaught exceptions, and what the browser refused or failed to load for it.
    pub(crate) complaints: Vec<Value>,
}

impl Browser {
    pub(crate) fn open(sandbox: &Sandbox, url: &str) -> Result<Self> {
        let mut process =
            sandbox.command(CHROMIUM).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let answers = BufReader::new(process.stdout.take().context("no pipe")?);
        let mut tab = Self { process, answers, session: "".into(), complaints: Vec::new() };
        let target = tab.call("Target.createTarget", json!({"url": "about:blank"}))?;
        let target = json!({"targetId": target["targetId"], "flatten": true});
        tab.session = tab.call("Target.attachToTarget", target)?["sessionId"].take();
        for domain in ["Runtime", "Log"] {
            tab.call(&format!("{domain}.enable"), json!({}))?;
        }
        let window = json!({"width": 1180, "height": 900, "deviceScaleFactor": 1, "mobile": false});
        tab.call("Emulation.setDeviceMetricsOverride", window)?;
        // Animation would keep a core busy, and is for people.
        let still = json!({"features": [{"name": "prefers-reduced-motion", "value": "reduce"}]});
        tab.call("Emulation.setEmulatedMedia", still)?;
        tab.call("Page.navigate", json!({"url": url}))?;
        tab.wait_for("[location.href, document.readyState]", json!([url, "complete"]))?;
        Ok(tab)
    }

    /// The value of some JavaScript on the page.
    pub(crate) fn evaluate(&mut self, script: &str) -> Result<Value> {
        let script =
            json!({"expression": format!("{{{HELPERS}\n{script}}}"), "returnByValue": true});
        let mut outcome = self.call("Runtime.evaluate", script)?;
        ensure!(outcome["exceptionDetails"].is_null(), "{}", outcome["result"]["description"]);
        Ok(outcome["result"]["value"].take())
    }

    pub(crate) fn wait_for(&mut self, script: &str, expected: Value) -> Result<()> {
        wait_until(&format!("`{script}` is {expected}"), || {
            let value = self.evaluate(script)?;
            ensure!(
                value == expected,
                "it is {value}; the page complains of {:?}",
                self.complaints
            );
            Ok(true)
        })
    }

    pub(crate) fn call(&mut self, method: &str, parameters: Value) -> Result<Value> {
        let mut request = json!({"id": 1, "method": method, "params": parameters});
        if self.session != "" {
            request["sessionId"] = self.session.clone();
        }
        write!(self.process.stdin.as_ref().context("no pipe")?, "{request}\0")?;
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes)?;
            ensure!(bytes.pop() == Some(0), "chromium has ended, or is not installed");
            let mut message: Value = serde_json::from_slice(&bytes)?;
            match message["method"].as_str() {
                Some("Runtime.exceptionThrown" | "Log.entryAdded") => self.complaints.push(message),
                Some(_) => {}
                None => {
                    ensure!(message["error"].is_null(), "{method}: {}", message["error"]);
                    return Ok(message["result"].take());
                }
            }
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Waiting closes the pipe, at which the browser quits.
        _ = self.process.wait();
    }
}
