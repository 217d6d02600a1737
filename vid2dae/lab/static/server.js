// Asking the server. The addresses are relative, so each carries the token that is in the page's own.

/** The server has stopped, or was started again with another token. */
export class Gone extends Error {}

const GONE = "Start it again with: vid2dae lab\nThen open the address that it prints.";

export async function get(address, options) {
  const response = await fetch(address, options).catch(() => null);
  if (!response || response.status === 403) throw new Gone(GONE);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

export const post = (address, content = {}) =>
  get(address, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(content),
  });

/** Sends a file, with `onProgress(bytes sent)`. `finished` also resolves once it is aborted. */
export function upload(file, onProgress) {
  const request = new XMLHttpRequest(); // fetch cannot tell how much has been sent
  const finished = new Promise((resolve, reject) => {
    request.upload.onprogress = (event) => onProgress(event.loaded);
    request.onload = () => (request.status === 200 ? resolve() : reject(new Error(request.responseText)));
    request.onerror = () => reject(new Error("It is a folder, or cannot be read, or vid2dae lab has stopped."));
    request.onabort = () => resolve();
  });
  request.open("PUT", `file?name=${encodeURIComponent(file.name)}`);
  request.send(file);
  return { finished, abort: () => request.abort() };
}
