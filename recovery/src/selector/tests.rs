use super::*;

const WAIT: Duration = Duration::from_secs(720);
const REVERTIVE: Settings = Settings { hold_off: Duration::ZERO, wait_to_restore: Some(WAIT) };

/// Plays inputs: the five commands by initial (`>` and `<` are the manual switches), `W`/`P` for
/// signal fail, `w`/`p` for its end, `T` for the passing of the wait to restore. Returns the
/// request and the side that follow, or `-` if the last input was refused.
fn play(settings: Settings, inputs: &str) -> String {
    let (mut selector, mut now, mut refused) = (Selector::new(settings), Instant::now(), false);
    for input in inputs.chars() {
        let command = "CLF><".find(input).map(|i| {
            use Command::*;
            [Clear, Lockout, Force, ManualToProtection, ManualToWorking][i]
        });
        let before = selector.request();
        let result = command.map(|command| selector.handle_command(now, command));
        refused = result == Some(Err(Outranked(before)));
        if let Some(i) = "WPwp".find(input) {
            let mut failed = Side::BOTH.map(|side| selector.has_failed(side));
            failed[i % 2] = i < 2;
            selector.handle_signals(now, failed);
        } else if input == 'T' {
            now += WAIT;
            selector.handle_timeout(now);
        }
    }
    let request = ["NR", "WTR", "MS", "SF", "FS", "LO"][selector.request() as usize];
    if refused {
        "-".into()
    } else {
        format!("{request}/{}", ["w", "p"][selector.selected() as usize])
    }
}

fn check(settings: Settings, table: &str) {
    let mut rows = table.trim().lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
    let inputs = rows.next().unwrap();
    for row in rows {
        assert_eq!(row.len(), inputs.len());
        for (input, expected) in inputs.iter().zip(&row).skip(1) {
            assert_eq!(
                play(settings, &format!("{}{input}", row[0])),
                *expected,
                "{} then {input}",
                row[0]
            );
        }
    }
}

#[test]
fn a_revertive_selector_answers_every_request_in_every_state() {
    let table = "
        state C     L     F     >     <     W     P     w     p     T
        C     NR/w  LO/w  FS/p  MS/p  MS/w  SF/p  SF/w  NR/w  NR/w  NR/w
        L     NR/w  LO/w  -     -     -     LO/w  LO/w  LO/w  LO/w  LO/w
        LW    SF/p  LO/w  -     -     -     LO/w  LO/w  LO/w  LO/w  LO/w
        F     NR/w  LO/w  FS/p  -     -     FS/p  FS/p  FS/p  FS/p  FS/p
        FP    SF/w  LO/w  FS/p  -     -     FS/p  FS/p  FS/p  FS/p  FS/p
        W     SF/p  LO/w  FS/p  -     -     SF/p  SF/p  WTR/p SF/p  SF/p
        P     SF/w  LO/w  FS/p  -     -     SF/w  SF/w  SF/w  NR/w  SF/w
        WP    SF/p  LO/w  FS/p  -     -     SF/p  SF/p  SF/w  SF/p  SF/p
        PW    SF/w  LO/w  FS/p  -     -     SF/w  SF/w  SF/w  SF/p  SF/w
        >     NR/w  LO/w  FS/p  -     -     SF/p  SF/w  MS/p  MS/p  MS/p
        <     NR/w  LO/w  FS/p  -     -     SF/p  SF/w  MS/w  MS/w  MS/w
        Ww    NR/w  LO/w  FS/p  MS/p  MS/w  SF/p  SF/w  WTR/p WTR/p NR/w";
    check(REVERTIVE, table);
}

#[test]
fn a_non_revertive_selector_stays_where_it_is() {
    let table = "
        state C     L     F     >     <     W     P     w     p     T
        Ww    NR/p  LO/w  FS/p  MS/p  MS/w  SF/p  SF/w  NR/p  NR/p  NR/p
        F     NR/p  LO/w  FS/p  -     -     FS/p  FS/p  FS/p  FS/p  FS/p
        >     NR/p  LO/w  FS/p  -     -     SF/p  SF/w  MS/p  MS/p  MS/p
        W     SF/p  LO/w  FS/p  -     -     SF/p  SF/p  NR/p  SF/p  SF/p";
    check(Settings { wait_to_restore: None, ..REVERTIVE }, table);
}

#[test]
fn a_manual_switch_does_not_come_back_after_the_failure_that_overrode_it() {
    assert_eq!(play(REVERTIVE, ">Pp"), "NR/w");
}

#[test]
fn a_defect_shorter_than_the_hold_off_time_switches_nothing() {
    let (start, hold_off) = (Instant::now(), Duration::from_millis(100));
    let mut selector = Selector::new(Settings { hold_off, ..REVERTIVE });
    selector.handle_signals(start, [true, false]);
    selector.handle_signals(start + hold_off / 2, [false, false]);
    assert_eq!((selector.selected(), selector.poll_timeout()), (Side::Working, None));
    selector.handle_signals(start + hold_off, [true, false]);
    assert_eq!(selector.poll_timeout(), Some(start + 2 * hold_off));
    selector.handle_timeout(start + 2 * hold_off);
    assert_eq!(selector.selected(), Side::Protection);
}
