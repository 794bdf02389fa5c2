//! Where an export goes. A file appears whole or not at all.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::util::system::folder_of;

/// A buffered file or standard output.
pub(crate) struct Output {
    writer: BufWriter<Box<dyn Write + Send>>,
}

/// The file being written, which is deleted unless it is committed.
#[derive(Default)]
pub(crate) struct Draft(Option<(NamedTempFile, Target)>);

enum Target {
    /// The draft takes this name.
    Name(PathBuf),
    /// A link must stay one, so the draft is copied into its file.
    Link(File),
}

impl Draft {
    /// Call it once the output is flushed.
    pub fn commit(self) -> io::Result<()> {
        match self.0 {
            None => Ok(()),
            Some((draft, Target::Name(path))) => {
                draft.as_file().sync_all()?;
                draft.persist(path).map(drop).map_err(|failure| failure.error)
            }
            Some((draft, Target::Link(mut file))) => {
                file.set_len(0)?;
                io::copy(&mut draft.reopen()?, &mut file)?;
                file.sync_all()
            }
        }
    }
}

fn is_link(path: &Path) -> bool {
    #[cfg(unix)]
    let has_other_names = |file: &std::fs::Metadata| std::os::unix::fs::MetadataExt::nlink(file) > 1;
    #[cfg(not(unix))]
    let has_other_names = |_: &std::fs::Metadata| false;
    path.symlink_metadata().is_ok_and(|file| file.is_symlink() || has_other_names(&file))
}

/// Whether `b` is the file `a`, or a file in the folder `a`. `-` is standard input.
pub(crate) fn is_same_file(a: &Path, b: &Path) -> bool {
    let resolve = |path: &Path| if path == Path::new("-") { PathBuf::from("/dev/stdin") } else { path.to_owned() };
    #[cfg(unix)]
    let identity = |path: &Path| {
        use std::os::unix::fs::MetadataExt;
        resolve(path).metadata().ok().filter(std::fs::Metadata::is_file).map(|file| (file.dev(), file.ino()))
    };
    #[cfg(not(unix))]
    let identity = |path: &Path| resolve(path).canonicalize().ok();
    let Some(file) = identity(b) else { return false };
    let members = || crate::capture::list_folders(&[a.to_owned()]).unwrap_or_default();
    members().iter().any(|member| identity(&member.path).as_ref() == Some(&file))
}

impl Output {
    fn direct(writer: impl Write + Send + 'static) -> Self {
        Self { writer: BufWriter::with_capacity(64 * 1024, Box::new(writer)) }
    }

    pub fn stdout() -> Self {
        Self::direct(io::stdout())
    }

    /// `None` is standard output.
    pub fn create(path: Option<&Path>) -> io::Result<(Self, Draft)> {
        let Some(path) = path else { return Ok((Self::stdout(), Draft::default())) };
        Self::create_file(path)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display())))
    }

    fn create_file(path: &Path) -> io::Result<(Self, Draft)> {
        let existing = path.metadata().ok();
        if is_same_file(Path::new("/dev/stdout"), path) && is_link(path) {
            return Ok((Self::stdout(), Draft::default()));
        }
        // A pipe, a device or a descriptor cannot be replaced, and what it holds already must stay.
        let is_descriptor = ["/dev/fd", "/dev/stderr", "/proc"].iter().any(|folder| path.starts_with(folder));
        if is_descriptor || existing.as_ref().is_some_and(|file| !file.is_file()) {
            return File::options().append(true).open(path).map(|file| (Self::direct(file), Draft::default()));
        }
        if existing.as_ref().is_some_and(|file| file.permissions().readonly()) {
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, "the file is read-only"));
        }
        let (draft, target) = if is_link(path) {
            (NamedTempFile::new()?, Target::Link(File::options().write(true).create(true).truncate(false).open(path)?))
        } else {
            let folder = folder_of(path);
            let create = |path: &Path| File::create_new(path);
            let draft = tempfile::Builder::new().prefix(".baseview-").make_in(folder, create)?;
            existing.map_or(Ok(()), |existing| draft.as_file().set_permissions(existing.permissions()))?;
            (draft, Target::Name(path.to_owned()))
        };
        Ok((Self::direct(draft.as_file().try_clone()?), Draft(Some((draft, target)))))
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.writer.write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

/// Refuses an output that is one of the inputs.
pub(crate) fn protect(inputs: &[PathBuf], output: Option<&Path>) -> io::Result<()> {
    match inputs.iter().find(|input| is_same_file(input, output.unwrap_or(Path::new("/dev/stdout")))) {
        Some(input) => Err(io::Error::other(format!("{} is the input, which is never overwritten", input.display()))),
        None => Ok(()),
    }
}
