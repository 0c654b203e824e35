//! GraphML, as the Internet Topology Zoo and NetworkX write it.

use std::collections::BTreeMap;
use std::rc::Rc;

use roxmltree::{Document, Node, ParsingOptions};

use super::Flaw;
use super::graph::{Graph, Item};

/// Far deeper than GraphML goes.
const DEEPEST: usize = 100;
/// The most text that a file's own entities may stand for, over all their uses.
const MOST_EXPANDED: usize = 16 << 20;

pub(super) fn read(text: &str) -> Result<Graph, Flaw> {
    let body = text.trim_start();
    let skipped = text[..text.len() - body.len()].matches('\n').count();
    if depth(body) > DEEPEST {
        return Err(Flaw::new(None, format!("has elements nested over {DEEPEST} deep")));
    }
    if !entities_fit(body) {
        let most = MOST_EXPANDED >> 20;
        return Err(Flaw::new(None, format!("has entities that expand to more than {most} MiB")));
    }
    let options = ParsingOptions { allow_dtd: true, ..ParsingOptions::default() };
    let document = Document::parse_with_options(body, options).map_err(|error| {
        Flaw::new(skipped + error.pos().row as usize, format!("is not XML: {error}"))
    })?;
    let root = document.root_element();
    let Some(graph) = children(root, "graph").next() else {
        let found = root.tag_name().name();
        return Err(Flaw::new(None, format!("expected <graphml> with a <graph>, found <{found}>")));
    };
    let keys: BTreeMap<_, _> =
        children(root, "key").filter_map(|key| Some((key.attribute("id")?, key))).collect();
    let line_ends: Vec<_> = body.match_indices('\n').map(|(at, _)| at).collect();

    let set = |item: &mut Item, id: &str, value: Node<'_, '_>| {
        let name = keys.get(id).and_then(|key| key.attribute("attr.name")).unwrap_or(id);
        item.set(name, value.text().unwrap_or_default());
    };
    let items = |kind: &'static str| {
        let mut defaults = Item::new("", None);
        for (&id, &key) in &keys {
            let applies = key.attribute("for").is_none_or(|to| to == kind || to == "all");
            if let Some(value) = children(key, "default").next().filter(|_| applies) {
                set(&mut defaults, id, value);
            }
        }
        let defaults = Rc::new(defaults);
        let item = |element: Node<'_, '_>| {
            let line = line_ends.partition_point(|&end| end < element.range().start) + 1;
            let mut item = Item::new(format!("<{kind}>"), Some(skipped + line));
            item.defaults = Some(defaults.clone());
            for data in children(element, "data") {
                data.attribute("key").inspect(|id| set(&mut item, id, data));
            }
            // Last, for the Zoo also has data named `id`, which edges do not refer to.
            element
                .attributes()
                .for_each(|attribute| item.set(attribute.name(), attribute.value()));
            item
        };
        graph.descendants().filter(|node| node.tag_name().name() == kind).map(item).collect()
    };
    let directed = graph.attribute("edgedefault") == Some("directed");
    Ok(Graph { nodes: items("node"), edges: items("edge"), directed, ..Graph::default() })
}

fn children<'a, 'b>(parent: Node<'a, 'b>, name: &str) -> impl Iterator<Item = Node<'a, 'b>> {
    parent.children().filter(move |child| child.tag_name().name() == name)
}

/// How deep the tags nest.
fn depth(mut text: &str) -> usize {
    let (mut level, mut deepest) = (0usize, 0);
    while let Some((_, tag)) = text.split_once('<') {
        text = tag;
        let opaque = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        if let Some((_, end)) = opaque.iter().find(|(start, _)| tag.starts_with(start)) {
            text = tag.split_once(end).map_or("", |(_, rest)| rest);
        } else if tag.starts_with('/') {
            level = level.saturating_sub(1);
        } else if !tag.starts_with('!') && !is_empty_element(tag) {
            level += 1;
            deepest = deepest.max(level);
        }
    }
    deepest
}

/// Whether the tag that `text` starts inside ends in `/>`. A quoted value may hold a `>`, but no `<`.
fn is_empty_element(text: &str) -> bool {
    let mut quote = None;
    let end = text.find(|c| {
        match quote {
            None if c == '"' || c == '\'' => quote = Some(c),
            Some(open) if c == open => quote = None,
            _ => {}
        }
        c == '<' || (c == '>' && quote.is_none())
    });
    end.is_some_and(|end| text[..end].ends_with('/'))
}

/// Whether entities stay within [`MOST_EXPANDED`], found without expanding them. Whatever looks like
/// a declaration or a reference counts, even in a comment, so the parser can find no more than this.
fn entities_fit(text: &str) -> bool {
    let mut values = BTreeMap::<_, Vec<_>>::new();
    for (at, keyword) in text.match_indices("<!ENTITY") {
        if let Some((name, value)) = entity(&text[at + keyword.len()..]) {
            values.entry(name).or_default().push(value);
        }
    }
    let (mut unread, mut size) = (vec![text], 0);
    while let Some(text) = unread.pop() {
        for (name, _) in text.split('&').skip(1).filter_map(|rest| rest.split_once(';')) {
            for &value in values.get(name).into_iter().flatten() {
                // An empty entity takes work too.
                size += value.len().max(1);
                if size > MOST_EXPANDED {
                    return false;
                }
                unread.extend(value.contains('&').then_some(value));
            }
        }
    }
    true
}

/// The name and the quoted value that follow `<!ENTITY`.
fn entity(text: &str) -> Option<(&str, &str)> {
    let (name, rest) = text.split_at(text.find(['"', '\'', '<'])?);
    let quote = rest.chars().next().filter(|&first| first != '<')?;
    Some((name.trim_ascii(), rest[1..].split_once(quote)?.0))
}
