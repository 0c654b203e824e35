//! Where a tunnel's traffic goes. No one router knows: the head has the working route, and each
//! branch router its own backups.

use std::collections::BTreeSet;

use crate::report::{Report, Route, Tunnel};

#[derive(Debug, PartialEq)]
pub(crate) struct Paths {
    /// Those that are ready.
    pub(crate) backups: BTreeSet<Route>,
    /// Empty if the tunnel is down, or if the router that switched it has not said where to.
    pub(crate) carrying: Route,
}

impl Paths {
    /// `report` gives what the router of a name last said.
    pub(crate) fn of<'a>(tunnel: &Tunnel, report: impl Fn(&str) -> Option<&'a Report>) -> Self {
        let (route, is_on_backup) = (&tunnel.route, tunnel.active == "backup");
        if !tunnel.backup_route.is_empty() {
            let carrying = if is_on_backup { &tunnel.backup_route } else { route }.clone();
            return Self { backups: [tunnel.backup_route.clone()].into(), carrying };
        }

        let (mut backups, mut detours) = (BTreeSet::new(), vec![None; route.len()]);
        for (at, branch) in route.iter().enumerate() {
            let Some(report) = report(branch) else { continue };
            let find = |name: &String| {
                report.backups.iter().find(|it| it.name == *name).map(|it| &it.route)
            };
            let is_ready = |backup: &&Route| {
                backup
                    .last()
                    .is_some_and(|merge| tunnel.segments.contains(&format!("{branch}-{merge}")))
            };
            for group in report.groups.iter().filter(|group| group.route == route[at..]) {
                backups.extend(group.backups.iter().filter_map(find).filter(is_ready).cloned());
                detours[at] = detours[at].or(group.active_backup.as_ref().and_then(find));
            }
        }
        let carrying = if is_on_backup { follow(route, &detours) } else { Some(route.clone()) };
        Self { backups, carrying: carrying.unwrap_or_default() }
    }
}

/// The way along a route, taking each detour that it comes to; `None` if it comes to none.
fn follow(route: &Route, detours: &[Option<&Route>]) -> Option<Route> {
    let (mut way, mut at) = (Route::new(), 0);
    while let Some(router) = route.get(at) {
        match detours[at].and_then(|detour| detour.split_last()) {
            Some((merge, around)) => {
                way.extend_from_slice(around);
                at += route[at + 1..].iter().position(|it| it == merge)?;
            }
            None => way.push(router.clone()),
        }
        at += 1;
    }
    (way != *route).then_some(way)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::report::{Backup, Group};

    fn route(letters: &str) -> Route {
        letters.chars().map(String::from).collect()
    }

    /// A branch router with one backup, which is named for its route.
    fn branch(onward: &str, backup: &str, is_active: bool) -> (String, Report) {
        let name = backup.to_owned();
        let (backups, active_backup) = (vec![name.clone()], is_active.then(|| name.clone()));
        let groups = vec![Group { route: route(onward), backups, active_backup }];
        let backups = vec![Backup { name, route: route(backup) }];
        (onward[..1].into(), Report { groups, backups, ..Report::default() })
    }

    fn paths(active: &str, reports: impl IntoIterator<Item = (String, Report)>) -> Paths {
        let mut tunnel = Tunnel::default();
        (tunnel.route, tunnel.active) = (route("ABCDE"), active.into());
        tunnel.segments = vec!["A-C".into(), "C-E".into()];
        let reports = BTreeMap::from_iter(reports);
        Paths::of(&tunnel, |name| reports.get(name))
    }

    #[test]
    fn traffic_takes_each_backup_in_use_that_it_reaches() {
        let reports =
            [branch("ABCDE", "AxC", true), branch("BCDE", "BzD", true), branch("CDE", "CyE", true)];
        let backups = [route("AxC"), route("CyE")].into();
        assert_eq!(paths("backup", reports), Paths { backups, carrying: route("AxCyE") });
    }

    #[test]
    fn another_tunnels_backup_is_not_taken_for_this_ones() {
        assert_eq!(paths("working", [branch("CDE", "CyE", true)]).carrying, route("ABCDE"));
        let unknown = Paths { backups: [].into(), carrying: Route::new() };
        assert_eq!(paths("backup", [branch("CD", "CyD", true)]), unknown);
    }
}
