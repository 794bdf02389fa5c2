//! Reads the header, and the kinds of field that many messages share.

use std::net::Ipv4Addr;

use super::header::Type;
use super::layout::Layout;
use crate::dissect::framing::{Cursor, Short, Tree};
use crate::dissect::model::Value;
use crate::util::bytes::Order;

/// A cursor over one message that knows the connection's layout.
pub struct Reader<'a, T> {
    pub cursor: Cursor<'a, T>,
    pub layout: Layout,
    pub is_padded: bool,
    pub has_dirty_padding: bool,
}

impl<'a, T: Tree> Reader<'a, T> {
    pub fn new(cursor: Cursor<'a, T>, layout: Layout, is_padded: bool) -> Self {
        Self { cursor, layout, is_padded, has_dirty_padding: false }
    }

    pub fn group<R>(&mut self, name: &'static str, read: impl FnOnce(&mut Self) -> R) -> R {
        self.cursor.tree.open(name, self.cursor.offset());
        let result = read(self);
        self.cursor.tree.close(self.cursor.offset());
        self.cursor.public();
        result
    }

    pub fn header(&mut self) -> Result<(), Short> {
        let cursor = &mut self.cursor;
        let layout = self.layout;
        cursor.public_u8("Version")?;
        cursor.means(|| Some(format!("layout: {}", layout.name())));
        let code = cursor.public_u8("Message ID")?;
        cursor.means(|| Some(Type::from_code(code.into()).map_or("unassigned", Type::name)));
        let is_swapped = layout.is_xacct() && cursor.rest().first() == Some(&0);
        for name in if is_swapped { ["Message Flags", "Session ID"] } else { ["Session ID", "Message Flags"] } {
            cursor.public_u8(name)?;
        }
        cursor.public_u32("Message Length").map(drop)
    }

    pub fn text(&mut self, name: &'static str, len: u16) -> Result<&'a [u8], Short> {
        let start = self.cursor.offset();
        let len = usize::from(len);
        let text = self.cursor.take(name, len)?;
        // C programs count the terminator.
        let text = text.strip_suffix(&[0]).unwrap_or(text);
        if self.is_padded {
            self.has_dirty_padding |=
                self.cursor.take(name, len.next_multiple_of(4) - len)?.iter().any(|byte| *byte != 0);
        }
        if len > 0 {
            self.cursor.field(name, start, || Value::text(text));
        }
        Ok(text)
    }

    pub fn reserved(&mut self, len: usize) -> Result<(), Short> {
        let start = self.cursor.offset();
        let bytes = self.cursor.take("Reserved", len)?;
        self.cursor.field("Reserved", start, || Value::Unsigned(Order::Big.unsigned(bytes)));
        self.cursor.public();
        Ok(())
    }

    pub fn address(&mut self, name: &'static str) -> Result<Ipv4Addr, Short> {
        let start = self.cursor.offset();
        let address = Ipv4Addr::from(self.cursor.array::<4>(name)?);
        self.cursor.field(name, start, || Value::Address(address.into()));
        Ok(address)
    }
}
