//! Carries out the command line.

mod buckets;
mod demo;
mod export;
mod history;
mod manual;
mod offline;
mod quarantine;
mod remount;
mod replica;
mod run;
mod snapshots;
mod status;
mod top;
mod unmount;
mod upkeep;
mod watch;

use std::process::ExitCode;

use crate::cli::options::MountRequest;
use crate::cli::{Command, Invocation};
use crate::control::client::Connection;
use crate::control::protocol::Request;
use crate::daemon;
use crate::failure::Result;
use crate::output::print;

pub fn run(invocation: Invocation) -> Result<ExitCode> {
    let command = match invocation {
        Invocation::Command(command) => command,
        Invocation::MountHelper(args) if args.fake => {
            return MountRequest::from_helper(args).map(|_| ExitCode::SUCCESS);
        }
        Invocation::MountHelper(args) => return mount(MountRequest::from_helper(args)?),
    };
    match command {
        Command::Mount(args) => return mount(MountRequest::from_command(*args)?),
        Command::Unmount(mounted) => unmount::run(&mounted.path),
        Command::Status { json, key_file, path } => status::run(&path, key_file.as_deref(), json),
        Command::Sync { replica: false, mounted } => {
            Connection::to(&mounted.path)?.call(&Request::Sync)
        }
        Command::Sync { replica: true, mounted } => {
            Connection::to(&mounted.path)?.follow(&Request::SyncReplica, "shipping")
        }
        Command::Restore(args) => replica::restore(args),
        Command::Warm { path } => upkeep::warm(&path),
        Command::Replica(command) => replica::run(command),
        Command::Top { interval, count, mounted } => top::run(&mounted.path, interval, count),
        Command::Metrics(mounted) => {
            print(Connection::to(&mounted.path)?.call::<String>(&Request::Metrics)?.trim_end())
        }
        Command::Watch { since, no_follow, mounted } => {
            watch::run(&mounted.path, since, !no_follow)
        }
        Command::Snapshot(command) => snapshots::run(command),
        Command::Clone { replace, source, target } => snapshots::clone(&source, &target, replace),
        Command::History(args) => history::run(&args),
        Command::Undo(args) => history::undo(args),
        Command::Run(args) => return run::run(&args),
        Command::Diff(args) => snapshots::diff(args),
        Command::Export { snapshot, store, target } => {
            export::run(&store, snapshot.as_deref(), &target)
        }
        Command::Bucket(command) => buckets::run(command),
        Command::Scrub(mounted) => upkeep::scrub(&mounted.path),
        Command::Vacuum(mounted) => upkeep::vacuum(&mounted.path),
        Command::Check { repair: false, store } => offline::check(&store),
        Command::Check { repair: true, store } => offline::repair(&store),
        Command::Salvage { store, folder } => offline::salvage(&store, &folder),
        Command::Quarantine(command) => quarantine::run(command),
        Command::Log(store) => offline::log(&store),
        Command::Rekey { store, key_file, new_key_file } => {
            offline::rekey(&store, &key_file, &new_key_file)
        }
        Command::Demo => demo::run(),
        Command::Completions { shell } => manual::completions(shell),
        Command::Manual { folder } => manual::write_pages(&folder),
    }
    .map(|()| ExitCode::SUCCESS)
}

fn mount(request: MountRequest) -> Result<ExitCode> {
    if request.remount {
        remount::run(&request).map(|()| ExitCode::SUCCESS)
    } else {
        daemon::mount(request)
    }
}
