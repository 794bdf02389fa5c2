//! Shares templates and key names between the connections of a client (section 2.4).

use std::sync::Arc;

use super::session::Session;
use crate::capture::Stamp;
use crate::dissect::Definitions;
use crate::dissect::dissector::Pdu;
use crate::dissect::protocols::crane::wire::body::RecordHeader;
use crate::dissect::protocols::crane::wire::dictionary::{Names, PublishedSet};
use crate::dissect::protocols::crane::wire::header::NAME;
use crate::dissect::protocols::crane::wire::key_type::KeyType;
use crate::dissect::protocols::crane::wire::layout::Layout;
use crate::dissect::protocols::crane::wire::record::Shape;
use crate::dissect::protocols::crane::wire::templates::{Template, TemplateSet};
use crate::dissect::reporter::Reporter;
use crate::dissect::templates::Scope;
use crate::limits;
use crate::util::bytes::{Order, tail};
use crate::util::text::label;

/// A template set, with the layout in which it came.
struct Shared(Arc<TemplateSet>, Layout);

/// The templates of GET TMPL RSP, which names neither a configuration nor a byte order.
struct Catalogue {
    templates: Vec<Template>,
    names: Arc<Names>,
    layout: Layout,
}

/// The order in which a record fits its template and, if both do, has the smaller numbers.
fn likelier_order(template: &Template, layout: Layout, record: &[u8]) -> Option<Order> {
    let size = |order: Order| {
        let mut bits = 0;
        let fits = Shape::new(template, order, layout, record).walk(record, |item| {
            if let KeyType::Unsigned(_) | KeyType::Signed(_) = item.key_type {
                bits += order.signed(item.bytes).unsigned_abs().checked_ilog2().unwrap_or(0);
            }
        });
        fits.ok().map(|()| (bits, order))
    };
    [Order::Big, Order::Little].into_iter().filter_map(size).min_by_key(|(bits, _)| *bits).map(|(_, order)| order)
}

impl Session {
    /// `None` stands for the catalogue.
    fn scope(&self, config: Option<u8>) -> Scope {
        let number = u64::from(self.dictionary.session) << 16 | config.map_or(0x100, u64::from);
        Scope { protocol: NAME, exporter: Some(self.client), number }
    }

    pub fn share_set(&self, config: u8, set: &Arc<TemplateSet>, at: Stamp, reporter: &mut Reporter<'_>) {
        reporter.define(
            self.scope(Some(config)),
            Arc::new(Shared(Arc::clone(set), self.dictionary.layout)),
            set.size(),
            at,
        );
    }

    /// `body` is that of the message, and begins with its Request ID.
    pub fn share_catalogue(
        &self,
        templates: Vec<Template>,
        (layout, body): (Layout, &[u8]),
        at: Stamp,
        reporter: &mut Reporter<'_>,
    ) {
        fn named(template: &Template) -> impl Iterator<Item = ((u16, u32), Arc<str>)> {
            template.keys.iter().filter_map(|key| {
                Some(((template.id, key.id), label(key.name.as_deref().filter(|name| !name.is_empty())?)))
            })
        }
        let names: Names = templates.iter().flat_map(named).take(limits::DEFINITIONS).collect();
        let size = templates.iter().map(|template| template.keys.len()).sum();
        let catalogue = Catalogue { templates, names: Arc::new(names), layout };
        if let Some(catalogue) = reporter.intern((layout, tail(body, 2)), catalogue, size, at) {
            reporter.define(self.scope(None), catalogue, size, at);
        }
    }

    /// Takes up what the connection, and others, have shown since the last message.
    pub fn refresh(&mut self, layout: Layout, reporter: &Reporter<'_>) {
        let definitions = &reporter.state.definitions;
        if self.dictionary.layout != layout || self.definitions_version != Some(definitions.version) {
            self.take_up(layout, definitions);
        }
    }
    fn take_up(&mut self, layout: Layout, definitions: &Definitions) {
        if self.dictionary.layout != layout {
            self.learn(|dictionary| dictionary.layout = layout);
        }
        if self.definitions_version != Some(definitions.version) {
            (self.definitions_version, self.sought) = (Some(definitions.version), None);
            let catalogue = definitions.get::<Catalogue>(self.scope(None));
            if let Some((catalogue, _)) =
                catalogue.filter(|(catalogue, _)| !Arc::ptr_eq(&catalogue.names, &self.dictionary.names))
            {
                self.learn(|dictionary| dictionary.names = Arc::clone(&catalogue.names));
            }
        }
    }

    /// Looks elsewhere for the template of a record whose own was missed.
    pub fn borrow(&mut self, header: &RecordHeader, pdu: &Pdu<'_>, reporter: &mut Reporter<'_>) {
        if self.sought.replace((header.config, header.template)) == Some((header.config, header.template)) {
            return;
        }
        let (definitions, record) =
            (&reporter.state.definitions, pdu.bytes.get(header.range.clone()).unwrap_or_default());
        let published = definitions.get::<Shared>(self.scope(Some(header.config))).and_then(|(shared, source)| {
            let fits = Shape::new(shared.0.get(header.template)?, shared.0.order, shared.1, record).fits(record);
            (fits || !pdu.is_whole).then(|| (Arc::clone(&shared.0), "the templates".to_owned(), source))
        });
        let catalogued = || {
            let (catalogue, source) = definitions.get::<Catalogue>(self.scope(None))?;
            let template = catalogue.templates.iter().find(|template| template.id == header.template)?;
            let order = likelier_order(template, catalogue.layout, record)?;
            let what = format!(
                "a guessed byte order ({}-endian) and the GET TMPL RSP",
                if order == Order::Big { "big" } else { "little" }
            );
            Some((Arc::new(TemplateSet::new(order, catalogue.templates.clone())?), what, source))
        };
        match published.or_else(catalogued) {
            Some((set, what, source)) => {
                reporter.note_borrowed(&what, &source, pdu.at);
                self.add_set(header.config, Some(PublishedSet { config: header.config, set, is_borrowed: true }));
            }
            None if !std::mem::replace(&mut self.has_noted_lack, true) => {
                reporter.note_undefined(
                    &format!("the templates of session {}", self.dictionary.session),
                    "its records show only their bytes",
                    pdu.at,
                );
            }
            None => {}
        }
    }
}
