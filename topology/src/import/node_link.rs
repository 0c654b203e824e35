//! Node-link JSON, as NetworkX, TopoHub and D3 write it.

use serde_json::Value;

use super::Flaw;
use super::graph::{Graph, Item};

pub(super) fn read(text: &str) -> Result<Graph, Flaw> {
    let root: Value = serde_json::from_str(&without_nan(text))
        .map_err(|error| Flaw::new(error.line(), format!("is not JSON: {error}")))?;
    let list = |keys: &[&str]| {
        let found = keys.iter().find_map(|&key| Some(items(key, root[key].as_array()?)));
        found.ok_or_else(|| Flaw::new(None, format!("expected a list named {}", keys.join(" or "))))
    };
    let (mut nodes, edges) = (list(&["nodes"])?, list(&["edges", "links"])?);
    // D3's nodes have no IDs, and its links count them.
    for (index, node) in nodes.iter_mut().enumerate() {
        if root["nodes"][index].get("id").is_none() {
            node.set("id", &index.to_string());
        }
    }
    let given = root.get("demands").unwrap_or(&root["graph"]["demands"]);
    let demands = match given {
        Value::Null => Vec::new(),
        Value::Array(list) => items("demands", list),
        matrix => matrix_items(matrix).ok_or_else(|| {
            Flaw::new(None, "demands: expected a list, or {source: {target: bandwidth}}")
        })?,
    };
    Ok(Graph {
        nodes,
        edges,
        demands,
        directed: root["directed"] == true,
        is_matrix: given.is_object(),
    })
}

/// Python writes a missing number as `NaN`, which is not JSON.
fn without_nan(text: &str) -> String {
    let mut in_string = false;
    let piece = |piece: &str| {
        let mended = if in_string { piece.to_owned() } else { piece.replace("NaN", "null") };
        let escapes = piece.bytes().rev().skip(1).take_while(|&byte| byte == b'\\').count();
        in_string ^= escapes % 2 == 0;
        mended
    };
    text.split_inclusive('"').map(piece).collect()
}

fn items(name: &str, list: &[Value]) -> Vec<Item> {
    let item = |(index, value): (usize, &Value)| {
        let mut item = Item::new(format!("{name}[{index}]"), None);
        for (key, value) in value.as_object().into_iter().flatten() {
            item.set(key, &plain(value));
        }
        item.set("x", &plain(&value["pos"][0]));
        item.set("y", &plain(&value["pos"][1]));
        item
    };
    list.iter().enumerate().map(item).collect()
}

fn matrix_items(matrix: &Value) -> Option<Vec<Item>> {
    let mut demands = Vec::new();
    for (source, row) in matrix.as_object()? {
        for (target, bandwidth) in row.as_object()? {
            let item =
                demands.push_mut(Item::new(format!("demands[{source:?}][{target:?}]"), None));
            item.set("source", source);
            item.set("target", target);
            item.set("bandwidth", &plain(bandwidth));
        }
    }
    Some(demands)
}

/// A value as text, in which `7`, `7.0` and `"7"` are alike.
fn plain(value: &Value) -> String {
    match value {
        Value::Null | Value::Object(_) => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(list) => list.iter().map(plain).collect::<Vec<_>>().join(", "),
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        other => other.to_string(),
    }
}
