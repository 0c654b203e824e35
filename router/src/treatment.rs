//! How an LSP treats TTL and class: the head says so in its Path, and every router reads it there.

use switchback_mpls::fib::{Entry, Key};
use switchback_mpls::{ClassMap, Label, Model};
use switchback_rsvp_te::packet::{Class, ErrorSpec, Object, Private, Problem};
use switchback_rsvp_te::{Lsp, LspId, Request, Role};

use crate::config::TreatmentConfig;
use crate::{Router, objects};

/// In the order of their numbers on the wire.
const MODELS: [Model; 3] = [Model::Uniform, Model::Pipe, Model::ShortPipe];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Treatment {
    model: Model,
    pipe_ttl: u8,
    classes: Option<ClassMap>,
}

impl Treatment {
    pub(crate) fn apply(self, mut entry: Entry) -> Entry {
        (entry.model, entry.pipe_ttl, entry.classes) = (self.model, self.pipe_ttl, self.classes);
        entry
    }
}

/// The model and the pipe's TTL that an object asks for, if it is one that does.
pub(crate) fn signalled_model(object: &Private) -> Option<(Model, u8)> {
    match object.data[..] {
        [model, ttl @ 1..=u8::MAX, ..] if object.is(objects::MODEL) => {
            Some((*MODELS.get(usize::from(model))?, ttl))
        }
        _ => None,
    }
}

impl Router {
    /// Puts a tunnel's treatment into a request. RFC 3270 has an object for the classes, and none
    /// for the model.
    pub(crate) fn signal_treatment(&self, config: &TreatmentConfig, request: &mut Request) {
        let usual = Some(self.config.forwarding.model).filter(|&model| model != Model::Uniform);
        if let Some(model) = config.model.or(usual) {
            let number = MODELS.iter().position(|&known| known == model).unwrap_or(0) as u8;
            let data = vec![number, config.ttl.unwrap_or(u8::MAX), 0, 0];
            request.private.push(Private::new(objects::MODEL, data));
        }
        let e_lsp = || config.classes().map(Object::e_lsp);
        request.objects.extend(config.class.map(Object::l_lsp).or_else(e_lsp));
    }

    /// Writes the entry for one of an LSP's incoming labels.
    pub(crate) fn write_label(&mut self, label: Label, entry: Option<Entry>, treatment: Treatment) {
        let key = Key::Label(label);
        let mut entry = entry.map(|entry| treatment.apply(entry));
        entry.iter_mut().for_each(|entry| entry.set_nearest_model(key, treatment.model));
        self.outbox.write(key, entry);
    }

    pub(crate) fn treatment(&self, lsp: &Lsp) -> Treatment {
        let signalled = lsp.path_private().iter().find_map(signalled_model);
        let (model, pipe_ttl) = signalled.unwrap_or((self.config.forwarding.model, u8::MAX));
        let classes = lsp.path_object(Class::DIFFSERV).and_then(|it| it.class_map().ok().flatten());
        Treatment { model, pipe_ttl, classes }
    }

    /// At the head, fails a pipe whose tail has asked for penultimate-hop popping.
    pub(crate) fn refuse_popped_pipe(&mut self, id: LspId) {
        let Some(lsp) = self.speaker.lsp(id).filter(|lsp| lsp.role() == Role::Head) else { return };
        let Some(onward) = lsp.downstream().filter(|_| self.treatment(lsp).model == Model::Pipe)
        else {
            return;
        };
        let last = lsp.recorded_downstream().last().and_then(|hop| hop.label);
        if [Some(onward.label), last].contains(&Some(Label::IMPLICIT_NULL)) {
            let error =
                ErrorSpec::new(lsp.session().destination, Problem::PIPE_WITH_PENULTIMATE_POP);
            self.on_tunnel_error(id, error);
        }
    }
}
