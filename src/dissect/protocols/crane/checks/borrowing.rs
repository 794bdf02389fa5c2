//! Shares templates and key names between the connections of a client (section 2.4).

use std::sync::Arc;

use super::session::Session;
use crate::capture::Stamp;
use crate::dissect::Definitions;
use crate::dissect::dissector::Pdu;
use crate::dissect::protocols::crane::wire::body::RecordHeader;
use crate::dissect::protocols::crane::wire::dictionary::{Crane, Names};
use crate::dissect::protocols::crane::wire::key_type::KeyType;
use crate::dissect::protocols::crane::wire::layout::Layout;
use crate::dissect::protocols::crane::wire::record::Shape;
use crate::dissect::protocols::crane::wire::templates::{Template, TemplateSet};
use crate::dissect::reporter::Reporter;
use crate::dissect::templates::{Loan, TemplateSession};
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
    pub fn share_set(&self, config: u8, set: &Arc<TemplateSet>, at: Stamp, reporter: &mut Reporter<'_>) {
        reporter.define(
            self.templates.scope(Some(config)),
            Arc::new(Shared(Arc::clone(set), self.templates.dictionary.own.layout)),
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
            reporter.define(self.templates.scope(None), catalogue, size, at);
        }
    }

    /// Takes up what the connection, and others, have shown since the last message.
    pub fn refresh(&mut self, layout: Layout, reporter: &Reporter<'_>) {
        let definitions = &reporter.state.definitions;
        if self.templates.dictionary.own.layout != layout || self.definitions_version != Some(definitions.version) {
            self.take_up(layout, definitions);
        }
    }

    fn take_up(&mut self, layout: Layout, definitions: &Definitions) {
        if self.templates.dictionary.own.layout != layout {
            self.templates.learn(|dictionary| dictionary.own.layout = layout);
        }
        if self.definitions_version != Some(definitions.version) {
            self.definitions_version = Some(definitions.version);
            let catalogue = definitions.get::<Catalogue>(self.templates.scope(None));
            if let Some((catalogue, _)) =
                catalogue.filter(|(catalogue, _)| !Arc::ptr_eq(&catalogue.names, &self.templates.dictionary.own.names))
            {
                self.templates.learn(|dictionary| dictionary.own.names = Arc::clone(&catalogue.names));
            }
        }
    }

    /// Looks elsewhere for the template of a record whose own was missed.
    pub fn borrow(&mut self, header: &RecordHeader, pdu: &Pdu<'_>, reporter: &mut Reporter<'_>) {
        let record = pdu.bytes.get(header.range.clone()).unwrap_or_default();
        let find = |templates: &TemplateSession<Crane>, definitions: &Definitions| {
            let published = || {
                let (shared, source) = definitions.get::<Shared>(templates.scope(Some(header.config)))?;
                let Shared(set, layout) = &*shared;
                let fits = Shape::new(set.get(header.template)?, set.order, *layout, record).fits(record);
                (fits || !pdu.is_whole).then(|| Loan { set: Arc::clone(set), what: "the templates".to_owned(), source })
            };
            let catalogued = || {
                let (catalogue, source) = definitions.get::<Catalogue>(templates.scope(None))?;
                let template = catalogue.templates.iter().find(|template| template.id == header.template)?;
                let order = likelier_order(template, catalogue.layout, record)?;
                let first_byte = if order == Order::Big { "big" } else { "little" };
                let what = format!("a guessed byte order ({first_byte}-endian) and the GET TMPL RSP");
                Some(Loan { set: Arc::new(TemplateSet::new(order, catalogue.templates.clone())?), what, source })
            };
            published().or_else(catalogued)
        };
        if self.templates.borrow(header.config, header.template, pdu.at, reporter, find) {
            self.templates.note_lack(pdu.at, reporter);
        }
    }
}
