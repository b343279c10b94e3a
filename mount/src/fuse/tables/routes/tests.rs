use fuser::INodeNo;
use keelfs_fs::engine::{Edition, InodeId};

use super::{Class, Routes, Seat, SeatId};
use crate::fuse::tables::nodes::{own_window, plain};

const FILE: InodeId = InodeId(5);
const PLAIN: INodeNo = INodeNo(5);

fn look_up(routes: &Routes, class: Option<Class>) -> INodeNo {
    routes.with(FILE, |file| {
        let node = file.pick(Edition::default(), class).id;
        file.hand_out(node);
        node
    })
}

fn sit(routes: &Routes, node: INodeNo, class: Class, is_apart: bool) -> SeatId {
    let seat = Seat::new(class, own_window(node), is_apart);
    routes.with(FILE, |file| file.enter(node).seats.push(seat));
    seat.id
}

fn admitted(routes: &Routes, node: INodeNo, writers_share: bool) -> Vec<Class> {
    let classes = [Class::Read, Class::Append, Class::ReadWrite].into_iter();
    classes
        .filter(|it| routes.with(FILE, |file| file.admits(node, *it, writers_share).is_some()))
        .collect()
}

#[test]
fn a_file_that_is_only_looked_up_takes_no_entry() {
    let routes = Routes::default();
    assert_eq!([look_up(&routes, None), look_up(&routes, None)], [plain(FILE); 2]);
    assert!(routes.peek(FILE, |_| ()).is_none());
    let seat = sit(&routes, PLAIN, Class::Read, false);
    assert!(!routes.hand_out_if_untouched(FILE, Edition::default()));
    routes.with(FILE, |file| file.unseat(PLAIN, seat));
    assert!(routes.hand_out_if_untouched(FILE, Edition::default()));
}

#[test]
fn readers_and_those_who_only_write_share_a_node_only_beside_one_who_does_both() {
    let routes = Routes::default();
    sit(&routes, look_up(&routes, None), Class::Read, false);
    assert_eq!(admitted(&routes, PLAIN, false), [Class::Read, Class::ReadWrite]);
    let appenders = look_up(&routes, Some(Class::Append));
    sit(&routes, appenders, Class::Append, false);
    assert_eq!(admitted(&routes, appenders, false), [Class::Append, Class::ReadWrite]);
    assert_eq!([None, Some(Class::Append)].map(|it| look_up(&routes, it)), [PLAIN, appenders]);
    assert_eq!(admitted(&routes, PLAIN, true), [Class::Read]);

    sit(&routes, appenders, Class::ReadWrite, false);
    assert_eq!(admitted(&routes, appenders, false).len(), 3);
    assert_eq!(admitted(&routes, PLAIN, false), [Class::Read]);
    assert_eq!(look_up(&routes, Some(Class::Read)), appenders);
}

#[test]
fn no_lookup_leads_to_a_rewrite_and_the_plain_node_returns_once_it_is_forgotten() {
    let routes = Routes::default();
    let seat = sit(&routes, look_up(&routes, None), Class::Write, true);
    assert_eq!(admitted(&routes, PLAIN, false), []);
    let alias = look_up(&routes, None);
    assert_ne!(alias, PLAIN);
    assert!(
        !routes.with(FILE, |file| [PLAIN, alias].iter().any(|it| file.may_cache_attributes(*it)))
    );

    routes.with(FILE, |file| (file.unseat(PLAIN, seat), file.enter(PLAIN).edition = None));
    assert_eq!(look_up(&routes, None), alias);
    routes.forget(FILE, PLAIN, 1);
    assert_eq!(look_up(&routes, None), PLAIN);
    routes.forget(FILE, alias, 2);
    assert!(routes.peek(FILE, |_| ()).is_none());
}
