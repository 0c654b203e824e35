/* Sorts the binary's code by when it runs. The kernel maps code 64 KiB or more at a time, so a
 * process holds little only if what it uses lies together. daemon/src/code.rs does the rest.
 *
 * A function goes where it first matches, by its crate's archive and by its symbol. Whatever is not
 * named counts as urgent, so a pattern that is missing or outdated costs memory and never time. */
SECTIONS {
    switchback_other : {
        *(switchback_other)

        /* Other commands, and what the daemon runs at its start, on a reload, or for `show`. */
        *libswitchback_sim-*:*(.text.*) *libswitchback_lab-*:*(.text.*)
        *libswitchback_view-*:*(.text.*) *libswitchback_decode-*:*(.text.*)
        */switchback-*.o(.text._ZN*)
        *libclap*:*(.text.*) *libindicatif-*:*(.text.*) *libconsole-*:*(.text.*)
        *_norway-*:*(.text.*) *libroxmltree-*:*(.text.*) *libencoding_rs-*:*(.text.*)
        *libpcap_parser-*:*(.text.*) *librayon*:*(.text.*) *libminiz_oxide-*:*(.text.*)
        *libaya_obj-*:*(.text.*) *libregex_*:*(.text.*) *libtoml*:*(.text.*)
        *(.text.*toml* .text.*clap* .text.*aya_obj* .text.*backtrace* .text.*gimli*)
        *(.text.*serde*de[0-9.]* .text.*serde*..ser..* .text.*serde*3ser*)
        *libswitchback_topology-*:*(.text.*4ospf* .text.*..ospf..*)
        *libswitchback_daemon-*:*(.text.*7control* .text.*..control..*)

        /* The main thread's own. */
        *libhyper*:*(.text.*) *libaxum*:*(.text.*) *libhttp*:*(.text.*) *libmatchit-*:*(.text.*)
        *(.text.*axum* .text.*hyper*)
        *libtokio*:*(.text.*) *(.text.*tokio*)
        *libswitchback_ldp-*:*(.text.*) *(.text.*switchback_ldp*)
    }
    switchback_urgent : { *(switchback_urgent) *(.text .text.*) }
} INSERT BEFORE .init;
