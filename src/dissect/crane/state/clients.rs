//! What belongs to a client's sessions, and so outlives connections: key names and accounts.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::account::Account;
use crate::dissect::crane::wire::dictionary::Names;
use crate::dissect::crane::wire::templates::Template;
use crate::limits;

#[derive(Default)]
pub struct Clients {
    pub accounts: Vec<Account>,
    /// The account of each client's session since its latest boot.
    current: HashMap<(IpAddr, u8), usize>,
    earlier: HashMap<(IpAddr, u8, u32), usize>,
    names: HashMap<(IpAddr, u8), Arc<Names>>,
    /// Counts changes to the names, so that sessions notice them cheaply.
    pub names_version: u64,
}

impl Clients {
    pub fn names(&self, client: IpAddr, session: u8) -> Arc<Names> {
        self.names.get(&(client, session)).cloned().unwrap_or_default()
    }

    pub fn learn_names(&mut self, client: IpAddr, session: u8, templates: &[Template]) {
        fn named(template: &Template) -> impl Iterator<Item = ((u16, u32), Arc<str>)> {
            template.keys.iter().filter_map(|key| {
                Some(((template.id, key.id), crate::text::label(key.name.as_deref().filter(|name| !name.is_empty())?)))
            })
        }
        if self.names.len() < limits::ACCOUNTS || self.names.contains_key(&(client, session)) {
            self.names.insert(
                (client, session),
                Arc::new(templates.iter().flat_map(named).take(limits::DEFINITIONS).collect()),
            );
            self.names_version += 1;
        }
    }

    /// The index of a session's account; `None` at the limit.
    pub fn account(&mut self, client: IpAddr, session: u8, boot: Option<u32>) -> Option<usize> {
        let same_boot = boot.and_then(|boot| self.earlier.get(&(client, session, boot)));
        let may_be_same =
            |index: &&usize| self.accounts.get(**index).is_some_and(|account| account.boot.zip(boot).is_none());
        let index = same_boot
            .or(self.current.get(&(client, session)).filter(may_be_same))
            .copied()
            .unwrap_or(self.accounts.len());
        if let Some(account) = self.accounts.get_mut(index) {
            account.is_assumed |= account.boot.zip(boot).is_none();
            account.boot = account.boot.or(boot);
        } else if index < limits::ACCOUNTS {
            self.accounts.push(Account::new(client, session, boot));
        } else {
            return None;
        }
        self.current.insert((client, session), index);
        self.earlier.extend(boot.map(|boot| ((client, session, boot), index)));
        Some(index)
    }
}
